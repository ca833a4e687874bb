"""Thorlabs APT DC servo controllers (KDC101, TDC001) on a serial port."""

import math
import struct
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from alignlib.formats.toml_table import described, number
from alignlib.lab.axis import Axis, StageState
from alignlib.lab.devices import DeviceError, polling, require

CUBE, HOST, CHANNEL = 0x50, 0x01, 1
ANSWER_S, ASK_AGAIN_S = 2.0, 0.5
IMMEDIATE_STOP = ENABLED = 1
MODELS = ("KDC101", "TDC001")  # others count speed in other units
WAKE_S = 0.3  # for a channel that was disabled
FLICKER_S = 0.5  # motion_error may come and go under acceleration

# Controller units for one count/s and one count/s², from the Z8's figures in Thorlabs' SDK.
VELOCITY_UNIT = 772_981.3692 / 34_554.96
ACCELERATION_UNIT = 263.8443072 / 34_554.96

MOTION_BITS = {"moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse", "homing"}
LIMIT_BITS = {"forward_limit_switch", "reverse_limit_switch", "forward_limit_soft", "reverse_limit_soft"}
FAULT_BITS = {
    "error",
    "motion_error",
    "instrument_error",
    "commutation_error",
    "overtemp",
    "voltage_fault",
    "encoder_fault",
    "overcurrent",
    "current_fault",
    "motor_current_limit_reached",
}


class ThorlabsAxis(Axis):
    """A stage in encoder counts. It is never homed, and backlash is left to the controller.

    Completion comes from polling the status, since some controllers send no message for it.
    """

    port: str = described('a serial port, such as "COM3" or "/dev/ttyUSB0"')
    # It replaces the controller's own setting, and is reached in one second. A Z8 goes no faster.
    speed_mm_per_s: float = number(0.001, 2.3, None)

    _remark, _is_enabled, _troubled_since = "", True, math.inf

    def check_driver(self) -> None:
        self.claim("port", Path(self.port).resolve())

    def connect(self) -> None:
        self._apt = require("thorlabs_apt_protocol", "thorlabs")
        serial = require("serial", "thorlabs")
        try:
            self._port = serial.Serial(
                self.port, 115_200, rtscts=True, timeout=0.02, write_timeout=ANSWER_S, exclusive=True
            )
        except serial.SerialException as error:
            raise DeviceError(
                f"{error}. Close Kinesis or any other program that has it; if Windows shows no COM port, "
                'tick "Load VCP" for the controller in Device Manager, and switch it off and on'
            ) from error
        self.on_close(self._port.close)
        self._messages = self._apt.Unpacker(self._port)
        with suppress(OSError):  # a port without modem lines
            self._port.rts = True
        self._port.reset_input_buffer()
        self._send("hw_no_flash_programming")  # tells it our address
        info = self._exchange("hw_get_info", 2 * ASK_AGAIN_S, "hw_req_info")
        model = info and _text(info.model_number)
        if model and not model.upper().startswith(MODELS):
            raise DeviceError(
                f"the controller is a {model}, and this driver knows only the {' and '.join(MODELS)}; "
                "drive it through Micro-Manager or as a Bluesky device"
            )
        if self.speed_mm_per_s:
            speed = self.speed_mm_per_s * self.scale_per_mm
            rates = round(speed * ACCELERATION_UNIT), round(speed * VELOCITY_UNIT)
            self._send("mot_set_velparams", CHANNEL, 0, *rates)
        profile = self._ask("velparams")
        if profile.max_velocity <= 0 or profile.acceleration <= 0:
            raise DeviceError(
                "the controller's velocity or acceleration is zero, so no move would end; "
                "give this axis a speed_mm_per_s"
            )
        self.overshoot = max(self.overshoot, abs(self._ask("genmoveparams").backlash_distance / self.scale))

    def report(self) -> StageState:
        status = self._ask("dcstatusupdate")
        self._is_enabled, now = status.channel_enabled, time.monotonic()
        self._troubled_since = min(self._troubled_since, now) if status.motion_error else math.inf
        is_in_doubt = 0 <= now - self._troubled_since <= FLICKER_S
        bits = {name for name, value in status._asdict().items() if value}
        if is_in_doubt:  # it is no fault yet, but the move is not over either
            bits.remove("motion_error")
        return StageState(
            status.position,
            moving=is_in_doubt or bool(bits & MOTION_BITS),
            fault=", ".join(sorted(bits & FAULT_BITS)).replace("_", " "),
            at_limit=bool(bits & LIMIT_BITS),
            remark=self._remark or ("" if status.channel_enabled else "its channel is disabled"),
        )

    def send(self, target: float) -> None:
        self._remark = ""
        if not self._is_enabled:  # not on connecting: a servo that wakes may twitch
            self._send("mod_set_chanenablestate", CHANNEL, ENABLED)
            time.sleep(WAKE_S)
        self._send("mot_move_absolute", CHANNEL, round(target))

    def stop(self) -> None:
        self._send("mot_move_stop", CHANNEL, IMMEDIATE_STOP)

    def _send(self, message: str, *values: int) -> None:
        self._port.write(getattr(self._apt, message)(CUBE, HOST, *values))

    def _ask(self, topic: str) -> Any:
        answer = self._exchange(f"mot_get_{topic}", ANSWER_S, f"mot_req_{topic}", CHANNEL)
        if answer is None:
            raise DeviceError(f"no answer on {self.port} in {ANSWER_S:g} s; check its power and cable")
        return answer

    def _exchange(self, kind: str, seconds: float, *request: Any) -> Any:
        """The answer of this kind, picked out from whatever else the controller sends, or None."""
        deadline = time.monotonic() + seconds
        while self._port.in_waiting and time.monotonic() < deadline:
            self._receive()  # anything sent before the request is out of date
        while time.monotonic() < deadline:
            self._send("mot_ack_dcstatusupdate")  # or the controller falls silent after 50 status messages
            self._send(*request)
            for _ in polling(ASK_AGAIN_S, 0):
                message = self._receive()
                if message and message.msg == kind:
                    return message
        return None

    def _receive(self) -> Any:
        try:
            message = next(self._messages, None)
        except struct.error:  # a packet shorter than the codec expects, which it has now skipped
            return None
        if message and message.msg == "hw_richresponse":
            self._remark = f"it said: {_text(message.notes)}"
        return message


def _text(padded: bytes) -> str:
    return padded.split(b"\0")[0].decode("ascii", "replace").strip()
