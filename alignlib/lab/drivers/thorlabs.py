"""Thorlabs APT DC servo controllers (KDC101, TDC001) on a serial port."""

import math
import struct
import time
from contextlib import suppress
from typing import Any

from alignlib.lab.devices import DeviceError, Reading, Stage, require

CUBE, HOST, CHANNEL = 0x50, 0x01, 1
ANSWER_S, ASK_AGAIN_S = 2.0, 0.5
IMMEDIATE_STOP = ENABLED = 1
MODELS = ("KDC101", "TDC001")  # others count speed in other units
WAKE_S = 0.3  # for a channel that was disabled
FLICKER_S = 0.5  # motion_error may come and go under acceleration

# Controller units for one count/s and one count/s², from the Z8's figures in Thorlabs' SDK.
VELOCITY_UNIT = 772_981.3692 / 34_554.96
ACCELERATION_UNIT = 263.8443072 / 34_554.96

MOTION_BITS = ("moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse", "homing")
LIMIT_BITS = ("forward_limit_switch", "reverse_limit_switch", "forward_limit_soft", "reverse_limit_soft")
FAULT_BITS = (
    "error",
    "instrument_error",
    "commutation_error",
    "overtemp",
    "voltage_fault",
    "encoder_fault",
    "overcurrent",
    "current_fault",
    "motor_current_limit_reached",
)


class ThorlabsStage(Stage):
    """A stage in encoder counts. It is never homed, and backlash is left to the controller.

    Completion comes from polling the status, since some controllers send no message for it.
    `speed`, in counts/s, replaces the controller's own setting and is reached in one second.
    """

    def __init__(self, port: str, speed: float | None = None) -> None:
        self._apt = require("thorlabs_apt_protocol", "thorlabs")
        serial = require("serial", "thorlabs")
        try:
            self._port = serial.Serial(
                port, 115_200, rtscts=True, timeout=0.02, write_timeout=ANSWER_S, exclusive=True
            )
        except serial.SerialException as error:
            raise DeviceError(
                f"{error}. Close Kinesis or any other program that has it; if Windows shows no COM port, "
                'tick "Load VCP" for the controller in Device Manager, and switch it off and on'
            ) from error
        self._messages = self._apt.Unpacker(self._port)
        self._remark, self._is_enabled, self._troubled_since = "", True, math.inf
        try:
            self._prepare(speed)
        except BaseException:
            self.close()
            raise

    def _prepare(self, speed: float | None) -> None:
        with suppress(OSError):  # a port without modem lines
            self._port.rts = True
        self._port.reset_input_buffer()
        self._port.write(self._apt.hw_no_flash_programming(CUBE, HOST))  # tells it our address
        info = self._exchange(self._apt.hw_req_info(CUBE, HOST), "hw_get_info", 2 * ASK_AGAIN_S)
        model = info.model_number.split(b"\0")[0].decode("ascii", "replace").strip() if info else ""
        if model and not model.upper().startswith(MODELS):
            raise DeviceError(
                f"the controller is a {model}, and this driver knows only the {' and '.join(MODELS)}; "
                "drive it through Micro-Manager or as a Bluesky device"
            )
        if speed is not None:
            rates = round(speed * ACCELERATION_UNIT), round(speed * VELOCITY_UNIT)
            self._port.write(self._apt.mot_set_velparams(CUBE, HOST, CHANNEL, 0, *rates))
        profile = self._ask("velparams")
        if profile.max_velocity <= 0 or profile.acceleration <= 0:
            raise DeviceError(
                "the controller's velocity or acceleration is zero, so no move would end; "
                "give this axis a speed_mm_per_s"
            )
        self.overshoot = abs(self._ask("genmoveparams").backlash_distance)

    def read(self) -> Reading:
        status = self._ask("dcstatusupdate")
        self._is_enabled, now = status.channel_enabled, time.monotonic()
        self._troubled_since = min(self._troubled_since, now) if status.motion_error else math.inf
        is_lasting = now - self._troubled_since > FLICKER_S
        faults = ["motion_error"] * is_lasting + [bit for bit in FAULT_BITS if getattr(status, bit)]
        return Reading(
            status.position,
            # A move is not over while a motion error is in doubt.
            moving=any(getattr(status, bit) for bit in MOTION_BITS)
            or (status.motion_error and not is_lasting),
            fault=", ".join(faults).replace("_", " "),
            at_limit=any(getattr(status, bit) for bit in LIMIT_BITS),
            remark=self._remark or ("" if status.channel_enabled else "its channel is disabled"),
        )

    def start(self, target: float) -> None:
        self._remark = ""
        if not self._is_enabled:  # not on connecting: a servo that wakes may twitch
            self._port.write(self._apt.mod_set_chanenablestate(CUBE, HOST, CHANNEL, ENABLED))
            time.sleep(WAKE_S)
        self._port.write(self._apt.mot_move_absolute(CUBE, HOST, CHANNEL, round(target)))

    def stop(self) -> None:
        self._port.write(self._apt.mot_move_stop(CUBE, HOST, CHANNEL, IMMEDIATE_STOP))

    def close(self) -> None:
        self._port.close()

    def _ask(self, topic: str) -> Any:
        # Without the acknowledgement the controller falls silent after 50 status messages.
        request = self._apt.mot_ack_dcstatusupdate(CUBE, HOST)
        request += getattr(self._apt, f"mot_req_{topic}")(CUBE, HOST, CHANNEL)
        if (answer := self._exchange(request, f"mot_get_{topic}", ANSWER_S)) is None:
            raise DeviceError(f"no answer on {self._port.port} in {ANSWER_S:g} s; check its power and cable")
        return answer

    def _exchange(self, request: bytes, kind: str, seconds: float) -> Any:
        """The answer, picked out from whatever else the controller sends, or None."""
        deadline = time.monotonic() + seconds
        while self._port.in_waiting and time.monotonic() < deadline:
            self._receive()  # anything sent before the request is out of date
        while time.monotonic() < deadline:
            self._port.write(request)
            ask_again = time.monotonic() + ASK_AGAIN_S
            while time.monotonic() < ask_again:
                message = self._receive()
                if message is not None and message.msg == kind:
                    return message
        return None

    def _receive(self) -> Any:
        try:
            message = next(self._messages, None)
        except struct.error:  # a packet shorter than the codec expects, which it has now skipped
            return None
        if message is not None and message.msg == "hw_richresponse":
            self._remark = "it said: " + message.notes.split(b"\0")[0].decode("ascii", "replace")
        return message
