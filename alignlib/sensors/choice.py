"""Which sensor reads each of a system's detectors."""

from functools import cache

from alignlib.errors import AlignError
from alignlib.optics.system import System
from alignlib.sensors.chart.sensor import Chart
from alignlib.sensors.combined import Combined
from alignlib.sensors.focus.sensor import SharpFocus
from alignlib.sensors.laser.sensor import LaserSpot
from alignlib.sensors.meter.sensor import PowerMeter
from alignlib.sensors.sensor import Sensor
from alignlib.sensors.stars.sensor import Stars

# A detector gets the first of these that suits it. The last suits any camera, so a new kind goes before it.
SENSORS: list[type[Sensor]] = [PowerMeter, Chart, Stars, SharpFocus, LaserSpot]


def sensor_of(system: System) -> Sensor:
    """The sensor of a system's one detector, or those of its several as one."""
    system.require_optics("the self-calibrating method")
    return _built(system, tuple(map(_kind_for, system.views)))


def sensors_of(system: System) -> tuple[Sensor, ...]:
    """One for each detector."""
    return sensor_of(system).parts


def _kind_for(view: System) -> type[Sensor]:
    for kind in SENSORS:
        if kind.suits(view):
            return kind
    raise AlignError(f"no sensor reads {view.camera.label}; check its shape, or add a sensor of your own")


@cache
def _built(system: System, kinds: tuple[type[Sensor], ...]) -> Sensor:
    parts = tuple(kind(view) for kind, view in zip(kinds, system.views, strict=True))
    for part in parts:
        part.whole = system
    return Combined(system, parts) if Combined.suits(system) else parts[0]
