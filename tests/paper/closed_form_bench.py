"""A bench whose frames owe nothing to our renderer: a Gaussian spot that follows formulas of its own."""

import numpy as np

AXES = {"x": 200.0, "y": 200.0, "pitch": 0.5, "yaw": 0.5}  # in units of the bench's own
RANGES = np.array(list(AXES.values()))


class ClosedFormBench:
    """`x` and `y` move the spot. `pitch` and `yaw` stretch it, but only in the second order."""

    def __init__(self, seed=0, slip=0.01, gains=(1.05, 0.9, 1.0, 1.1)):
        self.rng, self.slip, self.gains = np.random.default_rng(seed), slip, np.array(gains)
        self.state, self.camera_offset, self.radius, self.captures = np.zeros(4), np.zeros(2), 7.0, 0

    def move(self, delta):
        self.state = (
            self.state + self.gains * delta + self.slip * RANGES * self.rng.normal(size=4) * (delta != 0)
        )

    def capture(self):
        self.captures += 1
        x, y, a, b = self.state / RANGES
        a, b = a + 0.3 * x, b - 0.2 * y
        stretch = 0.15 * np.array([[a * a - b * b + x * b, 2 * a * b], [2 * a * b, b * b - a * a + y * a]])
        widths = self.radius * (np.eye(2) + stretch)
        center = np.array([120 + 30 * x + 3 * b + 2 * x * y, 90 + 25 * y - 3 * a]) + self.camera_offset
        u, v = np.tensordot(np.linalg.inv(widths), np.indices((180, 240))[::-1] - center[:, None, None], 1)
        light = 2000 * self.rng.uniform(0.9, 1.1) * np.exp(-(u * u + v * v) / 2)
        return (100 + self.rng.poisson(light + 5)).astype(np.uint16)

    def knock(self):
        self.state = self.rng.uniform(-0.5, 0.5, 4) * RANGES
        return self.state
