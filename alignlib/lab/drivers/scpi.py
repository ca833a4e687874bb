"""A power meter that speaks SCPI, through PyVISA. The default commands are those of a Thorlabs PM100."""

import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from alignlib.formats.meter_reading import worded_reading
from alignlib.lab.devices import DeviceError, Meter, require

PM100_QUERY = "MEAS:POW?"
# SCPI has no one way to ask for the unit. Thorlabs' and Keysight's comes first, and then the standard's.
_UNIT_QUERIES = "SENS{channel}:POW:UNIT?", "UNIT{channel}:POW?"
_UNIT_ANSWER_S = 1.0  # a meter does not answer a query that it does not know
_MOST_LATE_ANSWERS = 10  # each time-out leaves one or two


def pm100_setup(wavelength_nm: float, averages: int | None) -> list[str]:
    """Watts, since dBm are not in proportion to the power; and auto-ranging, since it spans decades."""
    commands = ["SENS:POW:UNIT W", "SENS:POW:RANG:AUTO ON", f"SENS:CORR:WAV {wavelength_nm:g}"]
    return commands if averages is None else [*commands, f"SENS:AVER:COUN {averages}"]


class ScpiMeter(Meter):
    """Sends the `setup` commands once, and `query` for each reading. `unit` replaces the meter's own."""

    def __init__(
        self, resource: str, setup: Sequence[str], query: str, timeout_s: float, unit: str = ""
    ) -> None:
        self._visa = require("pyvisa", "visa", "pyvisa pyvisa-py")
        self._resource, self._query, self._timeout_s = resource, query, timeout_s
        self._turn = threading.Lock()  # a reading that Ctrl-C left behind may still be under way
        self._session: Any = None
        self._identity = ""
        try:
            self._prepare(setup)
            self.unit = unit or self._own_unit(setup)
        except BaseException:
            self.close()
            raise

    def read(self) -> float:
        answer = self._ask(self._query)
        if (number := _number(answer)) is None:
            self.close()  # the reading itself may be yet to come
            raise DeviceError(
                f"it answers {self._query} with {answer[:60]!r}, which is not one number; check meter.query"
            )
        return number

    def close(self) -> None:
        """The resource manager stays open: PyVISA shares it with the user's other instruments."""
        session, self._session = self._session, None
        if session is not None:
            with suppress(self._visa.Error, OSError):
                session.close()

    def _prepare(self, setup: Sequence[str]) -> None:
        self._ask("*IDN?")  # see that something answers
        for command in setup:
            answer = self._ask(command, "SYST:ERR?")
            if answer.partition(",")[0].strip() not in ("0", "+0"):
                raise DeviceError(
                    f"it refuses {command!r} with {answer[:80]}; check that its sensor is plugged in and "
                    "suits that setting. For a meter other than a PM100, give its own commands as meter.setup"
                )

    def _own_unit(self, setup: Sequence[str]) -> str:
        """That which the setup chooses, or else that which the meter tells, or nothing."""
        commands = ";".join([*setup, self._query]).upper()
        if re.search(r"(CONF|MEAS|READ|FETC)[\w:]*:(CURR|VOLT|ENER)", commands):
            return ""  # the unit of power says nothing of these
        chosen = set(re.findall(r"UNIT[\w:]*\s+(\w+)", commands))
        if len(chosen) == 1 and (unit := chosen.pop()).isalpha():
            return str(unit)
        channel = re.sub(r"\D", "", self._query.partition("?")[0])  # as in READ2:POW?
        for query in _UNIT_QUERIES:
            if answer := self._ask_if_known(query.format(channel=channel)):
                return {"0": "dBm", "1": "W"}.get(answer.removeprefix("+"), answer)  # as Keysight's count
        return ""

    def _ask_if_known(self, query: str) -> str:
        answer, self._session.timeout = "", 1000 * _UNIT_ANSWER_S
        with suppress(self._visa.Error):
            answer = str(self._session.query(query)).strip()
        self._session.timeout = 1000 * self._timeout_s
        if not answer:
            self._catch_up()
        return answer

    def _ask(self, *commands: str) -> str:
        """Send the commands, and return the answer to the last."""
        with self._turn:
            try:
                if self._session is None:
                    self._session = self._open()
                    self._catch_up()
                session = self._session
                for command in commands:
                    session.write(command)
                return str(session.read()).strip()
            except (self._visa.Error, OSError) as error:
                self.close()  # or a late answer would pass for the next reading
                raise DeviceError(
                    f"{self._resource} does not answer {commands[-1]} ({error}); check its power and cable"
                ) from error

    def _catch_up(self) -> None:
        """Drop old errors and late answers, which on any link but a socket outlast the connection."""
        session = self._session
        if session.resource_class != "SOCKET":
            with suppress(self._visa.Error, NotImplementedError):  # a serial link may have no device clear
                session.clear()
        session.write("*CLS")
        session.write("*IDN?")
        for _ in range(_MOST_LATE_ANSWERS):  # answers come in order, so all before this one are late
            answer = str(session.read()).strip()
            if answer == self._identity or (not self._identity and _number(answer) is None):
                self._identity = answer
                return
        raise OSError("it sends other answers than those asked for")

    def _open(self) -> Any:
        try:
            return self._visa.ResourceManager().open_resource(
                self._resource, timeout=1000 * self._timeout_s, read_termination="\n", write_termination="\n"
            )
        except Exception as error:  # each VISA library has errors of its own
            raise DeviceError(
                f"{self._resource} does not open ({error}). Close any other program that has it, and check "
                "meter.resource. A meter on USB needs its vendor's VISA library, or else pip install pyusb"
            ) from error


def _number(answer: str) -> float | None:
    with suppress(ValueError):
        return float(answer)
    return worded_reading(answer)
