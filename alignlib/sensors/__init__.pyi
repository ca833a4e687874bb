from .choice import SENSORS as SENSORS
from .choice import sensor_of as sensor_of
from .sensor import Reading as Reading
from .sensor import Sensor as Sensor
