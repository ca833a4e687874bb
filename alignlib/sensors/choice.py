"""Which sensor reads a system's frames."""

from functools import cache

from numpy.typing import ArrayLike

from alignlib.optics.system import System
from alignlib.sensing.locate import Patch
from alignlib.sensing.moments import Moments
from alignlib.sensors.chart.sensor import Chart
from alignlib.sensors.focus.sensor import SharpFocus
from alignlib.sensors.laser.sensor import LaserSpot
from alignlib.sensors.meter.sensor import Meter
from alignlib.sensors.sensor import Sensor
from alignlib.sensors.spot import SpotSensor
from alignlib.sensors.stars.sensor import Stars
from alignlib.sensors.stars.star import Star

SENSORS: list[type[Sensor]] = [Meter, Chart, Stars, Star, SharpFocus, LaserSpot]


def sensor_of(system: System) -> Sensor:
    """The first of SENSORS that suits the system."""
    return _built(next(kind for kind in SENSORS if kind.suits(system)), system)


def spot_sensor_of(system: System) -> SpotSensor:
    """Likewise among those that read one spot's moments, for the tools that can use nothing else."""
    sensor = _built(next(k for k in SENSORS if issubclass(k, SpotSensor) and k.suits(system)), system)
    assert isinstance(sensor, SpotSensor)
    return sensor


def patch_of(system: System, frame: ArrayLike) -> Patch:
    """The patch about the spot on one camera's frame, [row, column]. Raises NoSpotError if it is blank."""
    return spot_sensor_of(system).cut(system, frame)


def measure_moments(system: System, patch: Patch) -> Moments:
    """The moments of the spot in that patch."""
    return spot_sensor_of(system).measure(system, patch)


@cache
def _built(kind: type[Sensor], system: System) -> Sensor:
    return kind(system)
