"""Stands between storaged and the real gateway, and misbehaves on request."""

import http.client
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple, Optional

from harness import Sandbox
from harness.ceph import GATEWAY_PORT, Ceph


class Request(NamedTuple):
    method: str
    path: str
    headers: dict[str, str]
    body: bytes


class Reply(NamedTuple):
    status: int
    body: bytes = b""
    headers: dict[str, str] = {}


HANG_UP = Reply(0)


def refusal(status: int, code: str) -> Reply:
    return Reply(status, f"<Error><Code>{code}</Code></Error>".encode())


class Relay:
    """`meddle` sees each request, and may give a reply in the gateway's place."""

    def __init__(self, sandbox: Sandbox, ceph: Ceph) -> None:
        self.meddle: Callable[[Request], Optional[Reply]] = lambda request: None
        self.seen: list[tuple[str, str, int]] = []  # method, path and status
        self._host = ceph.host
        relay = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def answer(self) -> None:
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = Request(self.command, self.path, dict(self.headers), body)
                reply = relay.meddle(request) or relay.forward(request)
                relay.seen.append((request.method, request.path, reply.status))
                self.close_connection = reply is HANG_UP
                if reply is HANG_UP:
                    return
                self.send_response(reply.status)
                self.send_header("Content-Length", str(len(reply.body)))
                for name, value in reply.headers.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply.body)

            do_GET = do_PUT = do_DELETE = answer

            def log_message(self, *arguments: object) -> None:
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 64

            def handle_error(self, *arguments: object) -> None:
                pass  # A killed client is no error.

        server = Server((ceph.host, 0), Handler)
        self.url = f"http://{ceph.host}:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        sandbox.defer(server.server_close)
        sandbox.defer(server.shutdown)

    def forward(self, request: Request) -> Reply:
        gateway = http.client.HTTPConnection(self._host, GATEWAY_PORT)
        headers = {name: value for name, value in request.headers.items() if name != "Expect"}
        try:
            gateway.request(request.method, request.path, request.body or None, headers)
            reply = gateway.getresponse()
            return Reply(reply.status, reply.read(),
                         {name: value for name, value in reply.getheaders()
                          if name == "Content-Range"})
        except (OSError, http.client.HTTPException):
            return HANG_UP
        finally:
            gateway.close()

    def behave(self) -> None:
        self.meddle = lambda request: None
