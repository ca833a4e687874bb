"""A plain spot on a dark frame is cut without a search, and any other frame gets one."""

import numpy as np
import pytest

from alignlib.errors import NoSpotError
from alignlib.sensing import locate
from alignlib.sensing.gaussian import gaussian_image

SHAPE, SIZE = (700, 900), 200


def frame_with(*spots):
    """Each spot is a height, a column, a row and a σ."""
    light = sum(gaussian_image([0, *spot, spot[-1], 0], SHAPE) for spot in spots)
    return np.random.default_rng(0).normal(500 + light, 15, SHAPE).astype(np.uint16)


@pytest.mark.parametrize("place", [(450.3, 349.6), (60, 70), (820.5, 610)])
def test_a_lone_spot_is_cut_where_a_search_would_cut_it(place, monkeypatch):
    frame = frame_with((2e4, *place, 13))
    frame[::97, ::89] = frame[:, 300] = 60000  # hot pixels, and a hot column
    searched = locate.crop(frame, locate.locate_spot(frame).center, SIZE)
    monkeypatch.delattr(locate, "find_spots")
    patch = locate.cut_patch(frame, SIZE)
    assert patch.origin == pytest.approx(searched.origin, abs=2) and not patch.has_rival


@pytest.mark.parametrize("second", [(800, 100, 13), (430, 350, 13), (300, 480, 5), (895, 690, 13)], ids=str)
def test_a_second_spot_is_seen_wherever_it_lies(second):
    assert locate.cut_patch(frame_with((2e4, 300, 350, 13), (1.9e4, *second)), SIZE).has_rival


def test_a_cluster_of_hot_pixels_is_no_spot():
    frame = frame_with()
    frame[300:304, 400:404] = 60000
    with pytest.raises(NoSpotError):
        locate.cut_patch(frame, 100)
