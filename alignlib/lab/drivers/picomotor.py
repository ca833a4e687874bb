"""The New Focus Picomotor controller 8742 on Ethernet, after chapter 6 of its user's manual."""

import re
import socket
import threading
from contextlib import suppress

from alignlib.formats.toml_table import described, whole
from alignlib.lab.axis import Axis, StageState
from alignlib.lab.devices import Context, DeviceError, tried_twice

TELNET_PORT = 23
_ADDRESS = 'the controller\'s host, with any port, such as "192.168.1.20" or "192.168.1.20:23"'
ERROR_BUFFER = 10  # the controller keeps this many errors, and gives one for each query
ANSWER_S = 2.0  # two tries are within the axis's own deadline, so that the message comes from here
MAX_ANSWER_BYTES = 1000  # far more than the longest answer, which is an error's text
TINY, TINY_STEPS_PER_S = 2, 1750  # a type of motor as QM? gives it, and the most that it may be driven at
_TELNET_OPTION = rb"(?s)\xff[\xfb-\xfe]."  # offered on connecting; needs no reply


class PicomotorLink:
    """One connection, shared by the motors of a controller and of those chained to it."""

    def __init__(self, host: str, port: int, context: Context) -> None:
        self.name, self._address, self._context = f"{host}:{port}", (host, port), context
        self._socket: socket.socket | None = None
        self._asking = threading.Lock()
        self._sending = threading.RLock()  # apart from `_asking`, so that a stop waits for no answer

    def send(self, command: str) -> socket.socket:
        """Send a command, connecting first if need be, and return the socket that took it."""
        with self._sending:
            if self._context.is_closed:
                raise DeviceError(f"the connection to {self.name} is closed")
            try:
                if self._socket is None:
                    self._socket = socket.create_connection(self._address, ANSWER_S)
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._socket.sendall(f"{command}\r".encode("ascii"))
            except OSError as error:
                raise self._give_up(command, error) from error
            return self._socket

    @tried_twice
    def ask(self, query: str) -> str:
        """A second try is on a new connection. So a stop may come before the query, but never a move."""
        with self._asking:
            connection = self.send(query)
            try:
                with connection.makefile("rb") as lines:
                    answer = lines.readline(MAX_ANSWER_BYTES)
                if not answer.endswith(b"\n"):
                    raise ConnectionError("it closed the connection, or does not end its answer")
            except OSError as error:
                raise self._give_up(query, error) from error
        return re.sub(_TELNET_OPTION, b"", answer).decode("ascii", "replace").strip()

    def hang_up(self) -> None:
        with self._sending:
            if self._socket:
                self._socket.close()
            self._socket = None

    def _give_up(self, command: str, error: OSError) -> DeviceError:
        self.hang_up()  # or a late answer would pass for the next query's
        return DeviceError(
            f"{self.name} does not answer {command.split()[-1]} ({error}); check its power, cable, "
            "address and any chain_address, and close any other program that has it"
        )


class PicomotorAxis(Axis):
    """One motor, in steps. The controller counts the steps that it sends, and measures no position."""

    address: str = described(_ADDRESS, pattern=r"^\s*[\w.-]+(:\d{1,5})?\s*$")
    channel: int = whole(1, 4)
    chain_address: int = whole(1, 31, None)  # of a controller behind the connected one, on its RS-485 chain

    _fault, _is_under_way, _stops = "", False, 0

    def check_driver(self) -> None:
        host, _, port = self.address.strip().lower().partition(":")
        address = host, int(port or TELNET_PORT)
        if not 0 < address[1] < 2**16:
            self.expect("address", _ADDRESS)
        if self.tolerance * abs(self.scale) <= 0.5:  # a target is rounded to a whole step
            self.expect("tolerance", f"over half a step, which by the scale is {0.5 / abs(self.scale):.3g}")
        self.claim("channel", address, self.chain_address, self.channel)
        self._link = self.context.shared.setdefault(address, PicomotorLink(*address, self.context))
        self._prefix = f"{self.chain_address}>" if self.chain_address else ""

    def connect(self) -> None:
        self.on_close(self._link.hang_up)
        identity = self._ask("*IDN?")  # with the serial number
        if "8742" not in identity:
            raise DeviceError(f"{self._link.name} is {identity[:60]!r}, not a Picomotor controller 8742")
        self._speed = self._number("VA?")
        if self._number("QM?") == TINY and self._speed > TINY_STEPS_PER_S:
            raise DeviceError(
                f"it is a Tiny motor, and {self._speed} steps/s is too fast for it; lower that in Newport's "
                f"program, or send {self._prefix}{self.channel}VA{TINY_STEPS_PER_S}"
            )
        self.controller = self._link, identity  # it has one amplifier, which it switches between its motors
        self._path: tuple[float, ...] = ()  # the last count that was read, and the target
        self._setting_off = threading.Lock()

    def report(self) -> StageState:
        # In this order, the count of a motor that is at rest is final.
        moving = not self._number("MD?")
        count = self._number("TP?")
        if self._is_under_way:  # errors belong to the controller, so only its moving motor takes them
            self._fault = self._fault or self._next_error()
        last, target = self._path or (count, count)
        is_reset = not moving and count == 0 and 0 not in (last, target)  # zero may well lie on the way
        if is_reset or not min(last, target) <= count <= max(last, target):
            raise DeviceError(
                f"its count of steps jumped from about {last} to {count}. The controller was "
                "switched off, or another program moved the motor; start a new run"
            )
        if not moving and (count == target or not self._is_under_way):  # it has arrived, or was stopped
            target, self._is_under_way = count, False
        self._path = count, target
        return StageState(count, moving, self._fault, remark=f"it is set to {self._speed} steps/s")

    def send(self, target: float) -> None:
        stops, origin = self._stops, self.report().position
        for _ in range(ERROR_BUFFER):  # old errors are not this move's
            if not self._next_error():
                break
        with self._setting_off:
            if self._stops == stops:  # a slow controller must not get a move after the stop
                self._path, self._fault, self._is_under_way = (origin, round(target)), "", True
                self._link.send(f"{self._prefix}{self.channel}PA{round(target)}")

    def stop(self) -> None:
        with self._setting_off:
            self._stops += 1
            self._fault, self._is_under_way = "", False
        abort = f"{self._prefix}AB"  # at once, whereas ST would brake as slowly as it is set to
        with suppress(DeviceError):
            self._link.send(abort)
        # That may have gone to a dead connection, which another motor's query has replaced by now.
        # So it goes again, with a query whose answer shows that it came.
        self._link.ask(f"{abort}\r{self._prefix}{self.channel}MD?")

    def _ask(self, query: str) -> str:
        return self._link.ask(self._prefix + query).removeprefix(self._prefix).strip()

    def _number(self, query: str) -> int:
        answer = self._ask(f"{self.channel}{query}")
        with suppress(ValueError):
            return int(answer)
        raise DeviceError(f"it answers {query} with {answer[:60]!r}, which is not a whole number")

    def _next_error(self) -> str:
        """Such as "error 108, MOTOR NOT CONNECTED", or nothing."""
        answer = self._ask("TB?")
        return "" if answer.partition(",")[0].strip() == "0" else f"error {answer[:80]}"
