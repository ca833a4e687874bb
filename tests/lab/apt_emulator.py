"""Thorlabs DC servo controllers on pseudo-terminals, with the habits and faults of real ones.

Packets are built here by hand, so that the codec under test is not checked against itself.
"""

import os
import select
import struct
import threading
import time
import tty
from contextlib import contextmanager, suppress

from simulated_lab import COUNTS_PER_MM


def packet(kind, data):
    return struct.pack("<HHBB", kind, len(data), 0x81, 0x50) + data


class Cube:
    def __init__(self, motor):
        self.motor, motor.backlash = motor, 0.025
        self.velocity = 1_500_000
        self.model, self.is_enabled, self.is_addressed = b"KDC101", True, False
        self.sends_completion, self.answers = True, True
        self.noise, self.extra_bits = b"", 0  # noise goes before every reply
        self.received, self.unacknowledged = [], 0
        self.master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self.master, False)
        self.port = os.ttyname(self._slave)
        self._inbox, self._outbox, self._owes_completion = b"", b"", False

    def close(self):
        os.close(self.master)
        os.close(self._slave)

    def listen(self):
        self._inbox += os.read(self.master, 4096)
        while len(self._inbox) >= 6:
            kind, length, destination, source = struct.unpack_from("<HHBB", self._inbox)
            end = 6 + length * (destination >> 7)
            if len(self._inbox) < end:
                return
            data, self._inbox = self._inbox[6:end], self._inbox[end:]
            if (destination & 0x7F, source) == (0x50, 0x01):
                self.received.append(kind)
                self._obey(kind, data)

    def speak(self):
        """Send part of what is waiting, since real replies arrive split. True if more remains."""
        if self._owes_completion and not self.motor.moving:
            self._owes_completion = False
            self._send_status(0x0464)
        if self._outbox:
            with suppress(BlockingIOError):
                self._outbox = self._outbox[os.write(self.master, self._outbox[:17]) :]
        return bool(self._outbox)

    def _obey(self, kind, data):
        if kind == 0x0018:
            self.is_addressed = True
        elif kind == 0x0005 and self.model:
            self._send(packet(0x0006, struct.pack("<l8s72x", 27000001, self.model)))
        elif kind == 0x0210:
            self.is_enabled = True
        elif kind == 0x0453 and self.is_enabled:
            target = struct.unpack("<Hl", data)[1] / COUNTS_PER_MM
            short = 2 / COUNTS_PER_MM * (1 if target > self.motor.position else -1)
            self.motor.go(target - short)
            self._owes_completion = self.sends_completion
        elif kind == 0x0465:
            self.motor.stop()
            self._owes_completion = False
            self._send_status(0x0466)
        elif kind == 0x0490:
            self._send_status(0x0491)
        elif kind == 0x0492:
            self.unacknowledged = 0
        elif kind == 0x0413:
            self.velocity = struct.unpack("<H3l", data)[3]
        elif kind == 0x0414:
            self._send(packet(0x0415, struct.pack("<H3l", 1, 0, 393, self.velocity)))
        elif kind == 0x043B:
            self._send(packet(0x043C, struct.pack("<Hl", 1, round(self.motor.backlash * COUNTS_PER_MM))))

    def _send_status(self, kind):
        self.unacknowledged += 1
        if self.unacknowledged > 50:
            return
        moving, position = self.motor.moving, self.motor.position
        bits = 0x8000_0000 * self.is_enabled | self.extra_bits | 0x10 * moving
        bits |= 0x2 * (position <= self.motor.ends[0]) | 0x1 * (position >= self.motor.ends[1])
        self._send(packet(kind, struct.pack("<HlhHL", 1, round(position * COUNTS_PER_MM), 0, 0, bits)))

    def _send(self, reply):
        if self.answers and self.is_addressed:
            self._outbox += self.noise + reply


@contextmanager
def running_cubes(motors):
    """A controller for each motor, served by one thread."""
    cubes, finished = [Cube(motor) for motor in motors], threading.Event()

    def serve():
        while not finished.is_set():
            if any([cube.speak() for cube in cubes]):
                time.sleep(1e-4)
                wait_s = 0
            else:
                wait_s = 0.02
            ready = select.select([cube.master for cube in cubes], [], [], wait_s)[0]
            for cube in cubes:
                if cube.master in ready:
                    cube.listen()

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield cubes
    finally:
        finished.set()
        thread.join()
        for cube in cubes:
            cube.close()


def cube_keys(cubes):
    return [{"driver": "thorlabs", "port": cube.port, "scale_per_mm": COUNTS_PER_MM} for cube in cubes]
