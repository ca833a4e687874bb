"""Which adviser speaks for each of a system's detectors, and whether they can be used where they are."""

from collections.abc import Iterator

from alignlib.optics.clearance import check_camera
from alignlib.optics.system import System
from alignlib.report.adviser import Adviser, require_usable_spot
from alignlib.sensors.chart.advice import ON_CHART
from alignlib.sensors.choice import SENSORS, Chart, LaserSpot, PowerMeter, SharpFocus, Stars
from alignlib.sensors.focus.advice import ON_FOCUS
from alignlib.sensors.laser.advice import ON_LASER
from alignlib.sensors.meter.advice import ON_METER
from alignlib.sensors.stars.advice import ON_STARS

# A sensor with no entry gets the general forecast, and no advice of its own.
ADVISERS = {LaserSpot: ON_LASER, SharpFocus: ON_FOCUS, Stars: ON_STARS, Chart: ON_CHART, PowerMeter: ON_METER}


def advisers_of(system: System) -> list[tuple[Adviser, System]]:
    """Each with its detector's view. No sensor is built, since a detector may be of no use where it is."""
    return [
        (ADVISERS.get(next(kind for kind in SENSORS if kind.suits(view)), Adviser()), view)
        for view in system.views
    ]


def camera_report(system: System) -> Iterator[str]:
    return filter(None, (adviser.placement(system, view) for adviser, view in advisers_of(system)))


def require_usable(system: System) -> None:
    check_camera(system, system.name)
    for adviser, view in advisers_of(system):
        if adviser.shows_spot:
            require_usable_spot(view)
