"""The manual's table of statuses agrees with the code."""

import re
from pathlib import Path

from alignlib.verdict import Status, Verdict

PAGE = (Path(__file__).parents[1] / "docs" / "statuses.md").read_text("utf-8")
ROWS = re.findall(r"(?m)^\| `(.+?)` \| .+ \| .+ \|$", PAGE)


def test_each_status_has_one_row_with_a_meaning_and_a_remedy():
    assert sorted(ROWS) == sorted(Status)


def test_the_rows_that_the_page_calls_faults_are_the_faults():
    (first_fault,) = re.findall(r"The statuses from `(.+?)` on are \*faults\*", PAGE)
    faults = {status for status in Status if Verdict(status).is_fault}
    assert set(ROWS[ROWS.index(first_fault) :]) == faults
