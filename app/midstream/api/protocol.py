"""uvicorn's quick HTTP parser, with the limit on headers that it lacks."""

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MOST_BYTES = 1 << 20


class BoundedHeaders(HttpToolsProtocol):
    # Bytes that have come since the last body's end, or None while a body comes.
    _head_bytes: int | None = 0

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._head_bytes is not None:
            if self._head_bytes > _MOST_BYTES and not self.transport.is_closing():
                self.send_400_response("The request's headers are too large.")
            self._head_bytes += len(data)

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()
