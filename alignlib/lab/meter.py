"""A power meter on the bench: one fresh reading, within a deadline."""

import reprlib
from dataclasses import dataclass

import numpy as np

from alignlib.formats.meter_reading import as_power
from alignlib.lab.devices import DeviceError, Meter, within


@dataclass(frozen=True)
class BenchMeter:
    meter: Meter
    timeout_s: float  # for one reading; a person at the keyboard has no deadline

    def capture(self) -> float:
        """A new reading in proportion to the power: infinite if over range, and NaN if the meter has none."""
        value = (
            self.meter.read() if self.meter.is_by_hand else within(self.timeout_s, "meter", self.meter.read)
        )
        values = np.asarray(value)
        if values.size != 1 or values.dtype.kind not in "iuf":
            raise DeviceError(
                f"meter: it reads {reprlib.repr(value)}, which is not one number; "
                "check meter.device and meter.field in the bench file"
            )
        return as_power(float(values.item()), self.meter.unit)
