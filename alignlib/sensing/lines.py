"""Dead, weak and hot rows and columns of a sensor, known by edges that are sharper than light's."""

import numpy as np

from alignlib.arrays import Array, quantile

_WIDEST = 8  # adjacent bad lines; anything wider is light or shadow
_END = 12  # pixels at each end of a line. Those of a spot seldom reach there, but a bad line does
_SAMPLES = 48  # pixels along a line that stand for its mean, so that a whole frame is quick to search
_HARMLESS = 0.01  # of the light in the spot's own lines
_MOST = 0.8  # of a line's light. A weak line dims all of it, and chance a half


def bad_lines(counts: Array) -> tuple[Array, Array]:
    """The indices of the bad rows, and of the bad columns."""
    if min(counts.shape) < 2 * _END:
        return np.arange(0), np.arange(0)
    return _bad_columns(counts.T), _bad_columns(counts)


def without_lines(counts: Array) -> Array:
    """A float32 copy with its bad lines interpolated; or `counts` itself, if it has none."""
    rows, columns = bad_lines(counts)
    if not (rows.size or columns.size):
        return counts
    mended = counts.astype(np.float32)
    good = np.delete(np.delete(mended, rows, axis=0), columns, axis=1)
    if min(good.shape) < _END:
        return counts
    noise = quantile(abs(np.diff(good[:: 1 + len(good) // _SAMPLES])), 0.5)
    for image, bad in ((mended.T, rows), (mended, columns)):
        kept = np.delete(np.arange(image.shape[1]), bad)
        for column in bad:
            image[:, column] = _interpolated(image, kept, column, noise)
    if np.count_nonzero(good == good.max()) > _WIDEST:  # a clipped plateau must stay the top
        mended = mended.clip(max=good.max())
    return mended if counts.dtype.kind == "f" else mended.round()


def _interpolated(image: Array, kept: Array, column: int, noise: float) -> Array:
    """A column, from the `kept` ones. A cubic follows a spot's curve, but elsewhere only magnifies noise."""
    after = int(np.searchsorted(kept, column))

    def polynomial(reach: int) -> tuple[Array, float]:
        near = kept[max(after - reach, 0) : after + reach]
        shares = np.linalg.inv(np.vander(near - column, increasing=True))[0]
        return image[:, near] @ shares, np.linalg.norm(shares).item()

    straight, _ = polynomial(1)
    if not 2 <= after <= len(kept) - 2:
        return straight
    curved, magnified = polynomial(2)
    return np.where(abs(curved - straight) > 4 * magnified * noise, curved, straight)


def _bad_columns(counts: Array) -> Array:
    """Those that stand out at either end, or that are dark in the mean. A bright mean may be a small spot."""
    # The third to fifth darkest pixels of each end, which a hot cluster or a cosmic ray leaves alone.
    ends = np.array([counts[:_END].T, counts[-_END:].T], np.float32)
    ends.sort()
    sample = counts[:: max(1, len(counts) // _SAMPLES)]
    mean = sample.sum(axis=0, dtype=np.float32) / len(sample)
    profiles = np.concatenate([(ends[..., 2] + ends[..., 3] + ends[..., 4]) / 3, mean[None]])
    margin, is_bad = _WIDEST + 3, np.zeros(len(mean), bool)
    mirrored = profiles[:, margin:0:-1], profiles, profiles[:, -2 : -margin - 2 : -1]
    profiles = np.concatenate(mirrored, axis=1)
    steps = profiles[:, 1:] - profiles[:, :-1]
    bends = steps[:, 1:] - steps[:, :-1]
    sharpness = abs(bends)
    ranked = np.sort(mean)
    harmless = _HARMLESS * (ranked[int(0.95 * len(mean))] - ranked[int(0.05 * len(mean))])
    if counts.dtype.kind in "ui":
        harmless = max(harmless, 2)  # rounding makes steps of one count
    # Noise makes a step of ten median steps, or 6.7σ, too seldom to matter.
    median_steps = np.sort(abs(steps[:, margin:-margin]))[:, (len(mean) - 1) // 2]
    least = np.maximum(10 * median_steps, harmless)
    # A run begins where the profile bends far more than just before, and ends likewise.
    is_sudden = sharpness[:, 1:] > 4 * sharpness[:, :-1] + least[:, None]
    is_sudden[-1] &= bends[-1, 1:] < 0  # in the mean, only a drop counts
    if not is_sudden.any():
        return np.arange(0)
    is_ended = sharpness[:, :-1] > 4 * sharpness[:, 1:] + least[:, None]
    for which, first in zip(*np.nonzero(is_sudden[:, : -_WIDEST - 3]), strict=True):
        first, profile = first + 3, profiles[which]
        for last in first + np.flatnonzero(is_ended[which, first : first + _WIDEST]):
            before, after, count = profile[first - 1], profile[last + 1], last - first + 1
            chord = before + (after - before) / (count + 1) * np.arange(1, count + 1)
            depths = profile[first : last + 1] - chord
            # Both edges drop at once by most of the run's depth, which a rounded peak's or dip's do not.
            jumps = np.array([depths[0], depths[-1], bends[which, first - 2], bends[which, last]])
            enough = max(abs(depths).max(), abs(jumps).max(), least[which]) / 2
            is_odd = jumps.max() < -enough
            if which < len(ends):
                is_odd |= jumps.min() > enough
            elif is_odd:
                # In the mean, the gap between a hot cluster and its mirror image past the edge is dark too.
                is_inside = margin < first <= last < margin + len(mean) - 1
                is_odd = is_inside and _drops_all_along(counts, first - margin, last - margin)
            if is_odd:
                is_bad[max(first - margin, 0) : max(last + 1 - margin, 0)] = True
                break
    return np.flatnonzero(is_bad)


def _drops_all_along(counts: Array, first: int, last: int) -> bool:
    """Whether the light drops into these columns wherever it is bright, as it does not into a dark ring."""
    for edge, outward in ((first, -1), (last, 1)):
        beyond = np.clip(edge + 2 * outward, 0, counts.shape[1] - 1)
        inside, beside, further = counts[:, [edge, edge + outward, beyond]].T.astype(float)
        light, is_dropping = (beside - np.median(beside)).clip(0), inside < 2 * beside - further
        if light @ is_dropping < _MOST * light.sum():
            return False
    return True
