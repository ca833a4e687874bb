from .choice import SENSORS as SENSORS
from .choice import measure_moments as measure_moments
from .choice import patch_of as patch_of
from .choice import sensor_of as sensor_of
from .sensor import Reading as Reading
from .sensor import Sensor as Sensor
