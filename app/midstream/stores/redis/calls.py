"""Calling a script on one sketch, with the keys and the arguments that lua/sketch.lua expects."""

import asyncio
import struct
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

from midstream.model.config import Config, decode_config
from midstream.model.errors import Refusal
from midstream.sketches.codec import add_checksum, strip_checksum
from midstream.stores.base import Clock, SketchChanged
from midstream.stores.redis.link import Link, OldFormat, ScriptError
from midstream.stores.redis.pool import Command
from midstream.stores.redis.records import MOST_MEMBERS

# A configuration has a version of its own, as it has not changed with the rest.
_CONFIG_VERSION = b"\1"
# A page takes fewer series if their sketches for one slot could take more than this.
_PAGE_BYTES = 2 << 20

_PARTS = (b"meta", b"series", b"data", b"written", b"expiries")

# Gives so many random bytes.
Entropy = Callable[[int], bytes]


class Handle(NamedTuple):
    """A sketch under one configuration, with all that a call repeats worked out once."""

    name: str
    config: Config
    stored: bytes
    keys: list[bytes]
    numbers: bytes


# Converts a sketch that is in an earlier format.
Upgrade = Callable[["Calls", Handle], Coroutine[None, None, None]]


def damaged(name: str, cause: object) -> Refusal:
    return Refusal(
        "damaged", f"{name} is damaged in Redis: {cause}. It was left as it is; restore it, or DELETE the sketch"
    )


def store_config(config: Config) -> bytes:
    return add_checksum(_CONFIG_VERSION + config.encode())


def page_size(config: Config) -> int:
    return min(max(1, _PAGE_BYTES // config.largest_size), MOST_MEMBERS)


class Calls:
    def __init__(self, link: Link, prefix: str, clock: Clock | None, entropy: Entropy, upgrade: Upgrade) -> None:
        self.link = link
        self.entropy = entropy
        self.list_key = f"{prefix}sketches".encode()
        self.restores_key = f"{prefix}restores".encode()
        self._prefix = prefix
        self._clock = clock
        self._upgrade = upgrade
        self._upgrading: dict[str, asyncio.Task[None]] = {}

    def keys(self, name: str) -> list[bytes]:
        tagged = f"{self._prefix}{{{name}}}:".encode()
        return [tagged + part for part in _PARTS]

    def handle(self, name: str, config: Config, stored: bytes) -> Handle:
        slot, keep = (config.window.slot, config.window.keep) if config.window else (0, 0)
        numbers = struct.pack("<dddBB", slot, keep, config.expire_after or 0, config.writes_lifetime, page_size(config))
        return Handle(name, config, stored, self.keys(name), numbers)

    def load_handle(self, name: str, stored: bytes) -> Handle:
        try:
            body = strip_checksum(stored)
            if body[:1] != _CONFIG_VERSION:
                raise ValueError("its format version is one that this release does not read")
            return self.handle(name, decode_config(body[1:]), stored)
        except ValueError as error:
            raise damaged(name, f"its configuration cannot be read, as {error}") from None

    async def run(self, script: str, handle: Handle, arguments: Command = (), *, durable: bool = False) -> Any:
        """The script's reply. Its "nothing" means that the sketch is not as `handle` has it."""
        # Only tests have a clock here: replicas' own clocks differ, so the time is Redis's.
        numbers = handle.numbers + struct.pack("<d", self._clock() if self._clock else -1)
        try:
            reply = await self.link.run(
                script, handle.keys, (handle.stored, numbers, self.entropy(16), *arguments), durable=durable
            )
        except ScriptError as error:
            raise damaged(handle.name, error) from None
        except OldFormat:
            with suppress(SketchChanged):  # It has been deleted, and the script will say what that means.
                await self._upgraded(handle)
            return await self.run(script, handle, arguments, durable=durable)
        if reply is None:
            raise SketchChanged
        return reply

    async def _upgraded(self, handle: Handle) -> None:
        """All requests for a sketch wait for one upgrade, which goes on if they leave."""
        name = handle.name
        if name not in self._upgrading:
            self._upgrading[name] = asyncio.create_task(self._upgrade(self, handle))
            self._upgrading[name].add_done_callback(lambda _: self._upgrading.pop(name))
        await asyncio.shield(self._upgrading[name])

    async def on_list(self, script: str, *arguments: bytes | str | int, durable: bool = False, key: bytes = b"") -> Any:
        """On the list of sketches, unless `key` names another."""
        try:
            return await self.link.run(script, [key or self.list_key], arguments, durable=durable)
        except ScriptError as error:
            raise Refusal("damaged", f"the list of sketches in Redis cannot be read: {error}") from None
