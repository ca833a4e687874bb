"""The Gaussian fit against scipy's curve_fit, and the time to measure a whole (simulated) camera frame."""

import time
from pathlib import Path

import numpy as np
from _usage import machine
from scipy.optimize import curve_fit
from threadpoolctl import threadpool_limits

import alignlib
from alignlib.paper.dataset import random_states
from alignlib.paper.modes import measurements
from alignlib.sensing.gaussian import fit_gaussians, gaussian_image
from alignlib.sensing.locate import cut_patch
from alignlib.sensing.subframe import center_frames


def milliseconds(work, repeats=15):
    """The median CPU time of one call."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1000 * np.median(times)


def scipy_fit(frame):
    """All seven parameters on every pixel, from a start that is already close."""
    row, column = np.unravel_index(frame.argmax(), frame.shape)
    width = np.sqrt(frame.sum() / (2 * np.pi * frame.max()))
    start = [0, frame.max(), column, row, 1.1 * width, 0.9 * width, 0.1]
    return curve_fit(lambda _, *p: gaussian_image(p, frame.shape).ravel(), None, frame.ravel(), start)[0]


threadpool_limits(1)
model = alignlib.load_model(Path(__file__).parents[1] / "data" / "model.nc")
windows = alignlib.render(model.system, random_states(model.system, 32, np.random.default_rng(0))).values
windows /= windows.max()
print(f"{machine()}; one thread")

theirs = []
their_time = np.median([milliseconds(lambda w=w: theirs.append(scipy_fit(w)), 1) for w in windows[:8]])
our_time = milliseconds(lambda: fit_gaussians(windows)) / len(windows)
ours, theirs = fit_gaussians(windows[:8]), np.array(theirs)
center_gap = abs(ours - theirs)[:, 2:4].max()
width_gap = abs(np.sort(ours[:, 4:6]) - np.sort(abs(theirs[:, 4:6]))).max()
print(f"Gaussian fit of a {windows.shape[2]} x {windows.shape[1]} frame")
print(f"  scipy's curve_fit      {their_time:8.2f} ms")
print(f"  alignlib, in a batch   {our_time:8.2f} ms, {their_time / our_time:.0f} times faster")
print(f"  alignlib, alone        {milliseconds(lambda: fit_gaussians(windows[:1])):8.2f} ms")
print(f"  largest difference: {center_gap:.1e} pixel in the center, {width_gap:.1e} pixel in the widths")
all_steps = milliseconds(lambda: measurements(model.modes, *center_frames(windows, model.framing)))
print(f"  fit, center and project {all_steps / len(windows):7.2f} ms")

frame = alignlib.VirtualBench(model.system, flaws="rough", seed=0).capture()
print(f"A whole {frame.shape[0]} x {frame.shape[1]} frame")
print(f"  cut_patch              {milliseconds(lambda: cut_patch(frame, model.patch_size)):8.2f} ms")
print(f"  model.measure          {milliseconds(lambda: model.measure(frame)):8.2f} ms")
print(f"  fit_spot               {milliseconds(lambda: alignlib.fit_spot(frame)):8.2f} ms")
