"""Running a script on the right Redis server. The driver's errors become refusals here, and nowhere else.

redis-py's Sentinel and Cluster clients are not used: WAIT means something only on the connection that wrote,
and they repeat a redirected command without it.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from redis import exceptions

from midstream.model.errors import Refusal
from midstream.stores.redis.pool import Command, Pool
from midstream.stores.redis.topology import Topology
from midstream.stores.redis.url import Address, RedisUrl

FULL = "Redis is full; raise its maxmemory, or delete sketches"

_PAUSE_SECONDS = 0.05
# Replies that say "not now" or "not here", and that the script did not run.
_PASSING = {"LOADING", "READONLY", "MASTERDOWN", "TRYAGAIN", "CLUSTERDOWN", "BUSY", "MOVED", "UNBLOCKED"}
_REASONS = {
    "OOM": FULL,
    "READONLY": "Redis is read-only",
    "MOVED": "the key is on another node; a cluster needs a redis+cluster:// URL",
}


class Script(NamedTuple):
    text: str
    digest: str


class ScriptError(Exception):
    """A script gave up on what it found. The argument says what that was."""


class OldFormat(Exception):
    """A script did nothing, because its sketch must be upgraded first."""


@cache
def load_script(name: str) -> Script:
    """The file lua/`name`.lua, with each `--include other` line replaced by that file."""
    lines = (files(__package__) / "lua" / f"{name}.lua").read_text().splitlines()
    text = "\n".join(load_script(line.split()[1]).text if line.startswith("--include ") else line for line in lines)
    return Script(text, hashlib.sha1(text.encode(), usedforsecurity=False).hexdigest())


class Link:
    def __init__(self, url: RedisUrl, timeout: float, wait_replicas: int) -> None:
        self._url = url
        self._timeout = timeout
        self._wait: list[Command] = []
        if wait_replicas:
            self._wait.append(("WAIT", wait_replicas, max(1, int(timeout * 500))))
        self._wait_replicas = wait_replicas
        self._pool = Pool(url.options, url.tls)
        self._topology = Topology(url, self._pool)
        self.description = ", ".join(f"{host}:{port}" if port else host for host, port in url.addresses)

    async def run(self, name: str, keys: Sequence[bytes], arguments: Command = (), *, durable: bool = False) -> Any:
        """The script's reply. It is sent again if the reply is lost, so running it twice must do no harm."""
        script = load_script(name)
        how: Command = ("EVALSHA", script.digest)
        elsewhere: Address | None = None
        problem: Exception | None = None
        try:
            async with asyncio.timeout(self._timeout) as limit:
                while True:
                    try:
                        address = elsewhere or await self._topology.primary(keys[0])
                        command = (*how, len(keys), *keys, *arguments)
                        return await self._exchange(address, command, elsewhere is not None, durable)
                    except exceptions.NoScriptError:
                        how = ("EVAL", script.text)
                    except (exceptions.RedisError, OSError) as error:
                        if self._url.mode == "cluster" and _code(error) == "ASK" and not elsewhere:
                            elsewhere = (error.host or address[0], error.port)  # type: ignore[union-attr]
                            continue
                        first, problem, elsewhere = problem is None, error, None
                        left = (limit.when() or 0) - asyncio.get_running_loop().time()
                        if not _passes(error) or left < self._timeout / 2:
                            break
                        await asyncio.sleep(0 if first else _PAUSE_SECONDS)
                        await self._topology.refresh()
        except TimeoutError as error:
            problem = error
        raise self._translate(problem)

    async def ping(self, prefix: bytes) -> None:
        """Whether every primary would take a write."""
        await self.run("ping", [prefix + b"0"], durable=True)
        await asyncio.gather(*[self.run("ping", [key], durable=True) for key in self._topology.other_keys(prefix)])

    async def close(self) -> None:
        await self._topology.close()
        await self._pool.close()

    async def _exchange(self, address: Address, command: Command, asking: bool, durable: bool) -> Any:
        before: list[Command] = [("ASKING",)] if asking else []
        after = self._wait if durable else []
        if asks_role := self._url.mode == "sentinel" and not durable:
            # A Sentinel that is out of date may name a demoted server, which refuses writes but would answer reads.
            # HELLO tells its role as ROLE does, and needs no permission.
            before = [("HELLO",)]
        replies = await self._pool.exchange(address, *before, command, *after)
        if asks_role and replies[0][replies[0].index(b"role") + 1] != b"master":
            raise exceptions.ConnectionError("the server that Sentinel names is not a primary")
        if after and replies[-1] < self._wait_replicas:
            raise unavailable(f"{replies[-1]} of {self._wait_replicas} Redis replicas confirmed in time")
        return replies[len(before)]

    def _translate(self, error: Exception | None) -> Exception:
        code = _code(error)
        if code in ("DAMAGED", "WRONGTYPE"):
            return ScriptError(str(error).partition(" script:")[0].removeprefix("DAMAGED "))
        if code == "OLD":
            return OldFormat()
        if isinstance(error, TimeoutError):
            return unavailable("Redis did not answer in time")
        if isinstance(error, exceptions.AuthenticationError):
            return unavailable("Redis refused the user name or password")
        if code == "NOPERM":
            return unavailable("the Redis user lacks a permission; ACL LOG on the server says which")
        text = str(error)
        for options in (self._url.options, self._url.sentinel_options):
            for secret in filter(None, (options.get("password"), options.get("username"))):
                text = text.replace(secret, "***")
        return unavailable(_REASONS.get(code) or f"Redis cannot be used ({text[:200].rstrip('.')})")


def unavailable(reason: str) -> Refusal:
    return Refusal("store_unavailable", f"{reason}. Retry; a write may be stored, so keep its Idempotency-Key")


def _code(error: Exception | None) -> str:
    return getattr(error, "status_code", None) or ""


def _passes(error: Exception) -> bool:
    broken = isinstance(error, OSError | exceptions.ConnectionError | exceptions.TimeoutError)
    distrusted = isinstance(error, exceptions.AuthenticationError) or "CERTIFICATE_VERIFY_FAILED" in str(error)
    return (broken and not distrusted) or _code(error) in _PASSING
