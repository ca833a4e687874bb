"""The rule that fixes what an eigensolver leaves open: each mode's sign, and the rotation of a pair.

A mode is mostly one angular harmonic, f(r) cos mθ or f(r) sin mθ, with θ running from +x toward -y
(anticlockwise when row 0 is on top). Two modes with one eigenvalue are rotated until the first is
the cosine and the second the sine. The sign then puts most of the power where f is positive
for the first mode, and where f is negative for all others. These choices give Table 4's signs.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from alignlib.arrays import Array

_HARMONICS = 9
_SAME_EIGENVALUE = 0.01


def starts_pair(modes: Array) -> Array:
    """True for each mode whose eigenvalue the next one shares."""
    power = np.square(modes, dtype=float).sum(axis=(1, 2))
    return np.append(power[1:] > (1 - _SAME_EIGENVALUE) * power[:-1], False)


def orient_modes(modes: Array) -> Array:
    """`modes` (n, side, side), strongest first, with the rule applied."""
    modes, profiles = modes.astype(float), _profiles(modes)
    orders = (abs(profiles) ** 2).sum(axis=2).argmax(axis=1)
    taken = -1
    for first in np.flatnonzero(starts_pair(modes)).tolist():
        if first > taken and orders[first] == orders[first + 1] > 0:
            pair, taken = slice(first, first + 2), first + 1
            cosines = profiles[pair, orders[first]].real
            rotation = np.linalg.eigh(cosines @ cosines.T)[1].T[::-1]
            modes[pair] = np.tensordot(rotation, modes[pair], 1)
            profiles[pair] = np.tensordot(rotation, profiles[pair], 1)
    for index, profile in enumerate(profiles):
        radial = _dominant(profile)[2]
        if (radial @ abs(radial) > 0) != (index == 0):
            modes[index] *= -1
    return modes


def describe_modes(modes: Array) -> list[str]:
    """Each mode's harmonic: "round", "cos 1θ", "sin 2θ" and so on."""
    shapes = [_dominant(profile) for profile in _profiles(modes)]
    return [f"{kind} {order}θ" if order else "round" for kind, order, _ in shapes]


def _dominant(profile: Array) -> tuple[str, int, Array]:
    parts = np.array([profile.real, profile.imag])
    part, order = np.unravel_index((parts**2).sum(axis=2).argmax(), parts.shape[:2])
    return ("cos", "sin")[part], int(order), parts[part, order]


def _profiles(modes: Array) -> Array:
    """(modes, harmonic, ring): cosine + i sine amplitudes, scaled so that their squares sum to power."""
    offsets = np.arange(modes.shape[1]) - (modes.shape[1] - 1) / 2
    place = (offsets - 1j * offsets[:, None]).ravel()
    rings = (abs(place) / 2).astype(int)
    members = csr_array((np.bincount(rings)[rings] ** -0.5, (rings, np.arange(rings.size))))
    flat, turn = np.ascontiguousarray(modes.reshape(len(modes), -1).T, float), np.exp(1j * np.angle(place))
    profiles, wave = [members @ flat + 0j], 2**0.5
    for _ in range(1, _HARMONICS):
        wave = wave * turn
        cosine, sine = (members @ diags_array(part) @ flat for part in (wave.real, wave.imag))
        profiles.append(cosine + 1j * sine)
    return np.array(profiles).transpose(2, 0, 1)
