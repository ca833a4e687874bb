"""A power meter that speaks SCPI, through PyVISA. The default commands are those of a Thorlabs PM100."""

import re
import threading
from contextlib import suppress
from typing import Annotated, Any

from pydantic import Field

from alignlib.formats.meter_reading import reading_in
from alignlib.formats.toml_table import described, number, whole
from alignlib.lab.devices import DeviceError, require, tried_twice
from alignlib.lab.meter import BenchMeter

_UNIT_ANSWER_S = 1.0  # a meter does not answer a query that it does not know
_SAMPLE_S = 0.003  # a PM100 takes this long for each of its averages
_MOST_LATE_ANSWERS = 10  # each time-out leaves one or two

Command = Annotated[str, Field(pattern=r"^(?!.*\?) *[!-~][ -~]*\Z")]  # printable ASCII, and no query


class ScpiMeter(BenchMeter):
    """Sends the `setup` commands once, and `query` for each reading."""

    resource: str = described(
        'a VISA address, such as "USB0::0x1313::0x8078::P0012345::INSTR"', pattern=r"\s*\S"
    )
    wavelength_nm: float = number(100, 100_000, None)
    averages: int = whole(1, 10_000, None)
    baud_rate: int = whole(300, 10_000_000, None)  # of a serial link
    setup: tuple[Command, ...] = described(
        'a list of SCPI commands that are not queries, as in ["UNIT:POW W"]', ()
    )
    query: str = described('a SCPI query, such as "MEAS:POW?"', "MEAS:POW?", pattern=r"^[ -~]*\?[ -~]*\Z")

    def check_driver(self) -> None:
        if self.given("setup"):
            reason = "does not go with setup, which replaces a PM100's commands; set it there"
            self.forbid("wavelength_nm", "averages", reason=reason)
            return
        self.setup = (
            "SENS:POW:UNIT W",  # dBm are not in proportion to the power
            "SENS:POW:REF:STAT OFF",  # nor is delta mode, which subtracts a reference
            "SENS:POW:RANG:AUTO ON",  # the power spans decades
            f"SENS:CORR:WAV {self.wavelength_nm or self.context.system.source.wavelength_nm:g}",
        )
        if self.averages:
            self.setup += (f"SENS:AVER:COUN {self.averages}",)
            self.timeout_s += _SAMPLE_S * self.averages

    def connect(self) -> None:
        self._visa = require("pyvisa", "visa")
        self._turn = threading.Lock()  # a reading that Ctrl-C left behind may still be under way
        self._session: Any = None
        self._identity = ""
        self.on_close(self._hang_up)
        self._ask("*IDN?")  # see that something answers
        for command in self.setup:
            answer = self._ask(command, "SYST:ERR?")
            if not re.match(r"\+?0\s*(,|$)", answer):
                raise DeviceError(
                    f"it refuses {command!r} with {answer[:80]}; check that its sensor is plugged in and "
                    "suits that setting. For a meter other than a PM100, give its own commands as meter.setup"
                )
        self.unit = self.unit.strip() or self._own_unit()

    @tried_twice
    def read(self) -> float:
        answer = self._ask(self.query)
        reading = reading_in(answer)
        if reading is None:
            self._hang_up()  # the reading itself may be yet to come
            raise DeviceError(
                f"it answers {self.query} with {answer[:60]!r}, which is not one number; check meter.query"
            )
        return reading

    def _hang_up(self) -> None:
        """The resource manager stays open: PyVISA shares it with the user's other instruments."""
        session, self._session = self._session, None
        if session is not None:
            with suppress(self._visa.Error, OSError):
                session.close()

    def _own_unit(self) -> str:
        """That which the setup chooses, or else that which the meter tells, or nothing."""
        commands = ";".join([*self.setup, self.query]).upper()
        if re.search(r"(CONF|MEAS|READ|FETC)[\w:]*:(CURR|VOLT|ENER)", commands):
            return ""  # the unit of power says nothing of these
        chosen = set(re.findall(r"UNIT[\w:]*\s+(\w+)", commands))
        if len(chosen) == 1 and min(chosen).isalpha():
            return chosen.pop()
        channel = re.sub(r"\D", "", self.query.partition("?")[0])  # as in READ2:POW?
        # SCPI has no one way to ask for the unit. Thorlabs' and Keysight's comes first, then the standard's.
        for query in (f"SENS{channel}:POW:UNIT?", f"UNIT{channel}:POW?"):
            answer = self._ask_if_known(query)
            if answer:
                return {"0": "dBm", "1": "W"}.get(answer.removeprefix("+"), answer)  # as Keysight's count
        return ""

    def _ask_if_known(self, query: str) -> str:
        answer, self._session.timeout = "", 1000 * _UNIT_ANSWER_S
        with suppress(self._visa.Error):
            answer = self._session.query(query).strip()
        self._session.timeout = 1000 * self.timeout_s
        if not answer:
            self._catch_up()
        return answer

    def _ask(self, *commands: str) -> str:
        """Send the commands, and return the answer to the last."""
        with self._turn:
            if self.context.is_closed:
                raise DeviceError(f"{self.resource} is closed")
            try:
                if self._session is None:
                    self._session = self._open()
                    self._catch_up()
                session = self._session
                for command in commands:
                    session.write(command)
                return session.read().strip()
            except (self._visa.Error, OSError) as error:
                self._hang_up()  # or a late answer would pass for the next reading
                raise DeviceError(
                    f"{self.resource} does not answer {commands[-1]} ({error}); check its power and cable, "
                    "and meter.baud_rate on a serial link"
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
            answer = session.read().strip()
            if answer == self._identity or (not self._identity and reading_in(answer) is None):
                self._identity = answer
                return
        raise OSError("it sends other answers than those asked for")

    def _open(self) -> Any:
        try:
            return self._visa.ResourceManager().open_resource(
                self.resource.strip(),
                timeout=1000 * self.timeout_s,
                read_termination="\n",
                write_termination="\n",
                **self.model_dump(include={"baud_rate"}, exclude_unset=True),  # other links refuse it
            )
        except Exception as error:  # each VISA library has errors of its own
            raise DeviceError(
                f"{self.resource} does not open ({error}). Close any other program that has it, and check "
                "meter.resource. A meter on USB needs NI-VISA or the like, or else pip install pyusb. On "
                "Windows, give a Thorlabs meter the NI-VISA driver with their Driver Switcher"
            ) from error
