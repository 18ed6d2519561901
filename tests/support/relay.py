"""A TCP relay on loopback, in front of a test broker, so that a test can cut or change what passes."""

import socket
import threading
from contextlib import contextmanager, suppress


class Relay:
    def __init__(self, port, target_port):
        self.target, self.open, self.sockets, self.lock = ("127.0.0.1", target_port), True, set(), threading.Lock()
        self.to_broker = self.to_client = lambda data: data
        """Each gives the bytes that are passed on in place of some."""
        self.connections = 0
        self.listener = socket.create_server(("127.0.0.1", port), backlog=256)
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                try:
                    server = socket.create_connection(self.target)
                except OSError:
                    client.close()
                    continue
                with self.lock:
                    self.connections += 1
                    self.sockets |= {client, server}
                    if not self.open:
                        self._cut()
                for source, sink in (client, server), (server, client):
                    threading.Thread(target=self._pump, args=(source, sink, source is client), daemon=True).start()

    def _pump(self, source, sink, from_client):
        with suppress(OSError):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**18):
                sink.sendall((self.to_broker if from_client else self.to_client)(data))
        with self.lock:
            self.sockets.discard(source)
            source.close()
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

    def _cut(self):
        for connection in self.sockets:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def down(self):
        """Drop every connection, and each new one, for as long as the context lasts."""
        with self.lock:
            self.open = False
            self._cut()
        try:
            yield
        finally:
            self.open = True

    def close(self):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        with self.lock:
            self._cut()
