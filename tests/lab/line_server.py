"""A server on localhost that answers text commands, one to a line, as an instrument on Ethernet does."""

import socket
import threading
from contextlib import suppress


class LineServer:
    """A subclass gives `answer(command)`, which returns a line or None."""

    greeting, command_end, answer_end = b"", b"\n", b"\n"

    def __init__(self):
        self.commands, self.connections = [], []
        self.dead = []  # connections that stay open, but on which nothing arrives
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.hang_up()

    def hang_up(self):
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with suppress(OSError):
            while True:
                self.connections.append(self._listener.accept()[0])
                threading.Thread(target=self._serve, args=self.connections[-1:], daemon=True).start()

    def _serve(self, connection):
        with connection, suppress(OSError):
            connection.sendall(self.greeting)
            pending = b""
            while part := connection.recv(100):
                if connection in self.dead:
                    continue
                *lines, pending = (pending + part).split(self.command_end)
                for line in lines:
                    self.commands.append(line.decode())
                    if (answer := self.answer(line.decode())) is not None:
                        connection.sendall(answer.encode() + self.answer_end)
