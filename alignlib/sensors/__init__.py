"""One file for each kind of measurement. docs/extending.md shows how to add one."""

from alignlib.sensors.choice import SENSORS, measure_moments, patch_of, sensor_of
from alignlib.sensors.sensor import Reading, Sensor

__all__ = ["SENSORS", "Reading", "Sensor", "measure_moments", "patch_of", "sensor_of"]
