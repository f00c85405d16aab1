"""HTTP by hand, for clients that misbehave."""

import re
import socket


def post(body, *headers, path="/v1/sketches/t/values", version="1.1", length=None):
    body = body.encode() if isinstance(body, str) else body
    lines = [f"POST {path} HTTP/{version}", "Host: localhost", f"Content-Length: {length or len(body)}", *headers]
    return "\r\n".join([*lines, "", ""]).encode() + body


def get(path):
    return f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()


def connect(port, *pieces, receive_buffer=None):
    connection = socket.socket()
    if receive_buffer:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.settimeout(30)
    try:
        connection.connect(("127.0.0.1", port))
        for piece in pieces:
            connection.sendall(piece)
    except OSError:
        connection.close()
        raise
    return connection


def read_all(connection):
    """Everything that the server sends until it closes."""
    with connection, connection.makefile("rb") as replies:
        return replies.read().decode()


def talk(port, *pieces):
    return read_all(connect(port, *pieces))


def statuses(replies):
    return [int(status) for status in re.findall(r"HTTP/1.1 (\d+)", replies)]
