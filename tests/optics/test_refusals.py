import pickle
from dataclasses import replace

import pytest

from alignlib import load_system
from alignlib.optics.clearance import check_optics
from alignlib.optics.errors import OpticsError


def test_an_overlap_names_both_elements_and_survives_a_worker():
    system = load_system("two_lens")
    first, second = system.elements
    with pytest.raises(OpticsError, match="^here: element B: gap_mm .*; add at least") as raised:
        check_optics(replace(system, elements=(first, replace(second, z_mm=first.z_mm + 1))), "here")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert copy.overlapping == ("A", "B") and str(copy) == str(raised.value)
