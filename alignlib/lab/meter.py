"""A power meter on the bench: one fresh reading, within a deadline."""

import reprlib

import numpy as np

from alignlib.formats.meter_reading import as_power
from alignlib.formats.toml_table import described, number
from alignlib.lab.devices import ANSWER_S, Device, DeviceError, Sign


class BenchMeter(Device):
    """The [meter] table. A driver gives `read`."""

    # Decibels are converted, and any other unit is taken to be linear. A driver fills in the meter's own.
    unit: str = described('that of the readings, such as "uW" or "dBm"', "")
    sign: Sign = 1  # -1 for a signal that goes negative with light, as from an inverting amplifier
    timeout_s: float = number(0.1, 3600, 30.0)  # for one reading

    label = "meter"

    def read(self) -> float:
        """A reading in `unit`, begun after this call; inf over range, NaN for none."""
        raise NotImplementedError

    def capture(self) -> float:
        """A new reading in proportion to the power: infinite if over range, and NaN if the meter has none."""
        # Past the driver's own deadlines, of which it may meet two, and which give the better message.
        value = self.within(2 * self.timeout_s + ANSWER_S, self.read)
        values = np.asarray(value)
        if values.size != 1 or values.dtype.kind not in "iuf":
            raise DeviceError(
                f"meter: it reads {reprlib.repr(value)}, which is not one number; "
                "check meter.device and meter.field in the bench file"
            )
        return as_power(self.sign * float(values.item()), self.unit)
