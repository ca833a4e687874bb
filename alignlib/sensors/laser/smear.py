"""A table that shakes smears each frame by another amount. It shakes along one line, which is learnt."""

import numpy as np

from alignlib.arrays import Array
from alignlib.sensing.moments import NAMES, WIDTHS
from alignlib.terms.scales import SMEAR
from alignlib.terms.term import Noise

_DOUBLED = np.linspace(0, 2 * np.pi, 36, endpoint=False)  # twice the angle of each line that is tried
_WIDENING = np.array([np.ones_like(_DOUBLED), np.cos(_DOUBLED), np.sin(_DOUBLED)]) / 2  # on the WIDTHS


class Smear(Noise):
    """For spots of these `sizes` (n,) in pixels, one after another. `line` is an index of its direction."""

    def __init__(self, sizes: Array, line: int = 0) -> None:
        effect = np.zeros((len(NAMES), 1))
        effect[WIDTHS, 0] = _WIDENING[:, line]
        super().__init__(SMEAR, np.kron(np.diag(sizes), effect))
        self._sizes, self.line = sizes, line

    def refitted(self, size: float, inverse: Array, weights: Array) -> tuple[Noise, float]:
        """The line along which the residuals are largest, for what all other noise would make of them."""
        own = size * self.factor
        weighted = inverse @ own
        restored = weighted @ np.linalg.pinv(np.eye(own.shape[1]) - own.T @ weighted, hermitian=True)
        inverse, weights = inverse + restored @ weighted.T, weights + restored @ (weights @ own)  # Woodbury

        by_spot = len(self._sizes), len(NAMES)
        blocks = np.einsum("kikj->kij", inverse.reshape(2 * by_spot))[:, WIDTHS, WIDTHS]
        expected = (_WIDENING * (np.tensordot(self._sizes**2, blocks, 1) @ _WIDENING)).sum(axis=0)
        found = self._sizes**2 @ (weights.reshape(by_spot)[:, WIDTHS] @ _WIDENING) ** 2
        return Smear(self._sizes, int((found / expected).argmax())), size
