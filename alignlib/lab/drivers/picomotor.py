"""The New Focus Picomotor controller 8742 on Ethernet, after chapter 6 of its user's manual."""

import re
import socket
import threading
from contextlib import suppress

from alignlib.lab.devices import DeviceError, Reading, Stage

TELNET_PORT = 23
CHANNELS = 4
CHAIN_ADDRESSES = 31  # on one RS-485 chain
ERROR_BUFFER = 10  # the controller keeps this many errors, and gives one for each query
ANSWER_S = 2.0  # under the axis's own deadline, so that the message comes from here
MAX_ANSWER_BYTES = 1000  # far more than the longest answer, which is an error's text
_TELNET_OPTION = re.compile(rb"\xff[\xfb-\xfe].", re.DOTALL)  # offered on connecting; needs no reply


class PicomotorLink:
    """One connection, shared by the motors of a controller and of those chained to it."""

    def __init__(self, host: str, port: int) -> None:
        self.name, self._address = f"{host}:{port}", (host, port)
        self._socket: socket.socket | None = None
        self._is_closed = False
        self._asking = threading.Lock()
        self._sending = threading.Lock()  # apart from `_asking`, so that a stop waits for no answer

    def send(self, command: str) -> socket.socket:
        """Send a command, connecting first if need be, and return the socket that took it."""
        with self._sending:
            if self._is_closed:
                raise DeviceError(f"the connection to {self.name} is closed")
            try:
                if self._socket is None:
                    self._socket = socket.create_connection(self._address, ANSWER_S)
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._socket.sendall(f"{command}\r".encode("ascii"))
            except OSError as error:
                self._hang_up()
                raise self._silence(command.rpartition("\r")[2], error) from error
            return self._socket

    def ask(self, query: str, after: str = "") -> str:
        """The command `after` goes just before it on the same connection, so an answer shows that it came."""
        with self._asking:
            connection, answer = self.send(f"{after}\r{query}" if after else query), b""
            try:
                while not answer.endswith(b"\n") and len(answer) < MAX_ANSWER_BYTES:
                    if not (part := connection.recv(MAX_ANSWER_BYTES)):
                        raise ConnectionError("it closed the connection")
                    answer += part
            except OSError as error:
                with self._sending:
                    self._hang_up()  # or a late answer would pass for the next query's
                raise self._silence(query, error) from error
        return _TELNET_OPTION.sub(b"", answer).decode("ascii", "replace").strip()

    def close(self) -> None:
        with self._sending:
            self._is_closed = True
            self._hang_up()

    def _hang_up(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def _silence(self, command: str, error: OSError) -> DeviceError:
        return DeviceError(
            f"{self.name} does not answer {command} ({error}); check its power, cable, address and any "
            "chain_address, and close any other program that has it"
        )


class PicomotorStage(Stage):
    """One motor, in steps. The controller counts the steps that it sends, and measures no position.

    `chain_address` is that of a controller behind the connected one, on its RS-485 chain.
    """

    def __init__(self, link: PicomotorLink, channel: int, chain_address: int | None = None) -> None:
        self._link, self._channel = link, channel
        self._prefix = "" if chain_address is None else f"{chain_address}>"
        self._identity = self._ask("*IDN?")  # with the serial number
        if "8742" not in self._identity:
            raise DeviceError(f"{link.name} is {self._identity[:60]!r}, not a Picomotor controller 8742")
        self._path: tuple[int, int] | None = None  # the last count that was read, and the target
        self._fault, self._is_under_way = "", False
        self._stops, self._setting_off = 0, threading.Lock()

    @property
    def controller(self) -> object:
        """A controller has one amplifier, which it switches between its motors."""
        return self._link, self._identity

    def read(self) -> Reading:
        # In this order, the count of a motor that is at rest is final.
        moving = not self._number(f"{self._channel}MD?")
        count = self._number(f"{self._channel}TP?")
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
        return Reading(count, moving, self._fault)

    def start(self, target: float) -> None:
        stops, origin = self._stops, int(self.read().position)
        for _ in range(ERROR_BUFFER):  # old errors are not this move's
            if not self._next_error():
                break
        with self._setting_off:
            if self._stops == stops:  # a slow controller must not get a move after the stop
                self._path, self._fault, self._is_under_way = (origin, round(target)), "", True
                self._link.send(f"{self._prefix}{self._channel}PA{round(target)}")

    def stop(self) -> None:
        with self._setting_off:
            self._stops += 1
            self._fault, self._is_under_way = "", False
        with suppress(DeviceError):
            return self._abort()
        self._abort()  # the connection had been lost, and this makes a new one

    def _abort(self) -> None:
        abort = f"{self._prefix}AB"  # at once, whereas ST would brake as slowly as it is set to
        self._link.send(abort)
        # That may have gone to a dead connection, which another motor's query has replaced by now.
        self._link.ask(f"{self._prefix}{self._channel}MD?", after=abort)

    def _ask(self, query: str) -> str:
        return self._link.ask(self._prefix + query).removeprefix(self._prefix).strip()

    def _number(self, query: str) -> int:
        if not re.fullmatch(r"[+-]?\d+", answer := self._ask(query)):
            raise DeviceError(f"it answers {query} with {answer[:60]!r}, which is not a whole number")
        return int(answer)

    def _next_error(self) -> str:
        """Such as "error 108, MOTOR NOT CONNECTED", or nothing."""
        answer = self._ask("TB?")
        return "" if answer.partition(",")[0].strip() == "0" else f"error {answer[:80]}"
