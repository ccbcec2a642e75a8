"""A provider on a loopback socket that answers as its script says, and keeps what it received."""

import json
import select
import socket
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Request:
    method: str
    path: str
    headers: dict[str, str]
    body: bytes
    _socket: socket.socket = field(repr=False)
    peer_port: int = 0
    hung_up: threading.Event = field(default_factory=threading.Event, repr=False)

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def key(self):
        """The credential, in whichever header it came."""
        names = ("authorization", "x-api-key", "api-key", "x-goog-api-key")
        return next((self.headers[name].removeprefix("Bearer ") for name in names if name in self.headers), None)

    def wait_for_hang_up(self, seconds=30):
        """For a script that never answers, or never finishes."""
        watch = select.poll()
        watch.register(self._socket, select.POLLIN)
        if watch.poll(seconds * 1000):
            self.hung_up.set()


@dataclass
class Reply:
    """A list or generator of bytes is a stream, with one write for each item. A dict goes as JSON."""

    body: bytes | dict | list | Iterable[bytes]
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    breaks: bool = False  # a stream's connection is dropped after its last item


@dataclass
class Raw:
    """These bytes in place of an HTTP reply, and then a closed connection."""

    data: bytes = b""


class Provider:
    def __init__(self, tls=None):
        self.received: list[Request] = []
        self.script = lambda request: Reply({"error": {"message": "the provider has no script"}}, 500)
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.provider = self
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def answer(self, *replies):
        """Give these in turn, and the last one from then on. A function is called with the request."""
        waiting, lock = list(replies), threading.Lock()

        def script(request):
            with lock:
                reply = waiting.pop(0) if len(waiting) > 1 else waiting[0]
            return reply(request) if callable(reply) else reply

        self.script = script

    @property
    def last(self):
        return self.received[-1]

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        try:
            super().handle()
        except ConnectionError:
            if hasattr(self, "received"):
                self.received.hung_up.set()

    def _serve(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        self.received = Request(self.command, self.path, headers, body, self.connection, self.client_address[1])
        self.server.provider.received.append(self.received)
        reply = self.server.provider.script(self.received)
        if reply is None or isinstance(reply, Raw):
            self.wfile.write(reply.data if reply else b"")
            self.close_connection = True
        else:
            self._send(reply if isinstance(reply, Reply) else Reply(reply))

    do_GET = do_POST = do_DELETE = _serve  # noqa: N815

    def _send(self, reply):
        body = reply.body
        is_stream = _is_stream(body)
        if is_stream:
            framing = {"content-type": "text/event-stream", "transfer-encoding": "chunked"}
        else:
            body = body if isinstance(body, bytes) else json.dumps(body).encode()
            framing = {"content-type": "application/json", "content-length": str(len(body))}
        self.send_response(reply.status)
        for name, value in (framing | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if not is_stream:
            self.wfile.write(body)
            return
        for piece in body:
            if piece:
                self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece))
        if reply.breaks:
            self.close_connection = True
        else:
            self.wfile.write(b"0\r\n\r\n")

    def log_message(self, *_):
        pass


def _is_stream(body):
    if isinstance(body, list):
        return bool(body) and isinstance(body[0], bytes)
    return not isinstance(body, bytes | dict)
