"""Picomotor controllers 8742 on one RS-485 chain, whose first is reached over Ethernet."""

import re

from line_server import LineServer
from simulated_lab import Motor


class Controller:
    """Four motors, counted in steps, of which one may move at a time."""

    def __init__(self, serial):
        self.identity = f"New_Focus 8742 v2.2 08/01/13 {serial}"
        self.motors = {channel: Motor(1000 * channel, speed=20_000) for channel in (1, 2, 3, 4)}
        self.errors, self.unplugged = [], set()
        self.settings = {"QM?": "3", "VA?": "2000"}  # a Standard motor, at the factory's speed

    def answer(self, command):
        channel, name, number = re.fullmatch(r"([1-4]?)(\*?[A-Z]+\??)(-?\d*)", command).groups()
        motor = self.motors.get(int(channel or 0))
        if name == "*IDN?":
            return self.identity
        if name in self.settings:
            return self.settings[name]
        if name == "TB?":
            return self.errors.pop(0) if self.errors else "0, NO ERROR DETECTED"
        if name == "MD?":
            return str(int(not motor.moving))
        if name == "TP?":
            return str(round(motor.position))
        if name == "AB":
            for each in self.motors.values():
                each.stop()
        elif name != "PA":
            self.errors.append("6, COMMAND DOES NOT EXIST")
        elif any(each.moving for each in self.motors.values()):
            self.errors.append(f"{channel}14, MOTION IN PROGRESS")
        elif int(channel) in self.unplugged:
            self.errors.append(f"{channel}08, MOTOR NOT CONNECTED")
        else:
            motor.go(int(number))
        return None


class PicomotorChain(LineServer):
    greeting, command_end, answer_end = b"\xff\xfb\x01\xff\xfb\x03", b"\r", b"\r\n"

    def __init__(self):
        self.controllers = {1: Controller(10001), 2: Controller(10002)}
        super().__init__()

    def answer(self, command):
        address, mark, rest = command.rpartition(">")
        controller = self.controllers.get(int(address or 1))
        answer = controller.answer(rest) if controller else None
        return None if answer is None else address + mark + answer
