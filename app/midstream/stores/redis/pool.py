"""Connections to Redis servers, kept for reuse."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from redis.asyncio.connection import AbstractConnection, Connection, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ResponseError

from midstream.stores.redis.url import Address

Command = Sequence[bytes | str | int]

_CONNECTIONS_A_SERVER = 32


class Pool:
    def __init__(self, options: dict[str, Any], tls: bool) -> None:
        self._tls = tls
        # Timeouts and retries are `Link`'s, which knows what is safe to repeat.
        self._options: dict[str, Any] = options | {
            "protocol": 2,
            "socket_timeout": None,
            "retry": Retry(NoBackoff(), 0),
            "socket_read_size": 1 << 20,
            "driver_info": None,
        }
        self._idle: dict[Address, list[AbstractConnection]] = defaultdict(list)
        self._turns: dict[Address, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(_CONNECTIONS_A_SERVER))

    async def exchange(self, address: Address, *commands: Command) -> list[Any]:
        """Send the commands together on one connection. Gives all their replies, or raises the first error."""
        async with self._turns[address]:
            idle = self._idle[address]
            connection = idle.pop() if idle else self._connection(address)
            replies: list[Any] = []
            try:
                packed = [piece for command in commands for piece in connection.pack_command(*command)]
                await connection.send_packed_command(packed, check_health=False)
                for _ in commands:
                    replies.append(await connection.read_response())
            except ResponseError:
                if len(replies) == len(commands) - 1 and connection.is_connected:
                    idle.append(connection)
                else:
                    await connection.disconnect(nowait=True)
                raise
            except BaseException:
                # What broke this one has most likely broken the idle ones too.
                await _disconnect([connection])
                await _disconnect(idle)
                raise
            idle.append(connection)
            return replies

    async def close(self) -> None:
        for idle in list(self._idle.values()):
            await _disconnect(idle)

    def _connection(self, address: Address) -> AbstractConnection:
        host, port = address
        if not port:
            return UnixDomainSocketConnection(path=host, **self._options)
        return (SSLConnection if self._tls else Connection)(host=host, port=port, **self._options)


async def _disconnect(connections: list[AbstractConnection]) -> None:
    while connections:
        await connections.pop().disconnect(nowait=True)
