"""A sender's connection to a server on loopback."""

import json
import socket
import uuid
from http.client import HTTPResponse
from typing import Self


class Connection:
    """Writes a request in one piece. httpx writes the head and the body apart, which wakes the server twice."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def ask(
        self, method: str, path: str, body: bytes, media: str = "application/json", keyed: bool = False
    ) -> tuple[int, bytes]:
        head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        head += f"Content-Type: {media}\r\nContent-Length: {len(body)}\r\n"
        if keyed:
            head += f"Idempotency-Key: {uuid.uuid4()}\r\n"
        self._socket.sendall(f"{head}\r\n".encode() + body)
        with HTTPResponse(self._socket) as response:
            response.begin()
            return response.status, response.read()

    def post(self, path: str, body: bytes, media: str = "application/json", keyed: bool = False) -> bytes:
        status, reply = self.ask("POST", path, body, media, keyed)
        if status not in (200, 204):
            raise SystemExit(f"{path} answered {status}: {reply[:300]!r}")
        return reply

    def write(self, path: str, body: bytes, count: int, media: str = "application/json", keyed: bool = False) -> None:
        """Post to Midstream, which must acknowledge exactly so many values or increments as new."""
        reply = json.loads(self.post(path, body, media, keyed))
        if (reply["accepted"], reply["duplicate"]) != (count, False):
            raise SystemExit(f"{path} was sent {count:,} and answered {str(reply)[:300]}")

    def ingest(self, body: bytes, count: int) -> None:
        self.write("/v1/ingest", body, count, keyed=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()
