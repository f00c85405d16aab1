"""Taking the ports."""

import socket

from midstream.model.errors import CommandError


def listen(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        # With the protocol named, asyncio knows to turn off Nagle's algorithm on each connection.
        listener = socket.create_server(address[:2], family=family, backlog=2048)
        return socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, listener.detach())
    except (OSError, UnicodeError) as error:
        reason = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise CommandError(f"cannot listen on {host}:{port}: {reason}; choose another --host or --port") from None


def listen_udp(beside: socket.socket, port: int) -> socket.socket:
    listener = socket.socket(beside.family, socket.SOCK_DGRAM)
    try:
        # Room for a burst while the event loop is busy. The kernel may grant less.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        listener.bind((beside.getsockname()[0], port))
    except OSError as error:
        listener.close()
        beside.close()
        raise CommandError(
            f"cannot listen on UDP port {port}: {error.strerror}; choose another --statsd-port"
        ) from None
    return listener
