"""Getting a recorder's buffer to the server, so that one bad series does not take the others with it."""

import re
import ssl
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import httpx

from . import calls
from .calls import MidstreamError
from .clients import Wait, run_blocking
from .exchange import LONGEST_RETRY, Endpoint, Retries
from .timeline import Batch, SeriesKey

Item = dict[str, Any]

# Small enough that encoding a request holds the program's other threads up for only a few milliseconds.
_VALUES_A_REQUEST = 20_000
_ITEMS_A_REQUEST = 1000
_TIMEOUT_SECONDS = 10.0
# The server's rules. Checking here only saves requests: what it refuses is found by halving in any case.
_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.:-]{0,199}")
_LABEL_NAME = re.compile(r"(?!__|(sketch|quantile|q|le)$)[A-Za-z_][A-Za-z0-9_]*")


def size_of(item: Item) -> int:
    """What dropping it counts as: its values, or its events."""
    return len(item["values"]) if "values" in item else int(item["by"])


def prepare(endpoint: Endpoint) -> ssl.SSLContext | None:
    """Loads what a first request would, and gives the certificates to trust, if they can be read.

    It must not be left to the recorder's thread. A server that preloads its application forks just about then, and
    a worker would inherit half a module, or a lock that nobody will release.
    """
    with suppress(Exception):  # The first delivery meets the same error, and reports it.
        # Plain HTTP needs no certificates, and they are slow to load.
        trust = (
            httpx.create_ssl_context() if endpoint.url.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        )
        httpx.Client(verify=trust).close()
        "a host's name".encode("idna")
        return trust
    return None


class Delivery:
    """Calls `settle` once for each item, with None if it is stored and otherwise with the error."""

    def __init__(
        self,
        endpoint: Endpoint,
        trust: ssl.SSLContext | None,
        settle: Callable[[Item, MidstreamError | None], None],
        wait: Wait,
    ) -> None:
        self._endpoint = endpoint
        self._settle = settle
        self._wait = wait
        self._http = httpx.Client(base_url=endpoint.url, timeout=_TIMEOUT_SECONDS, verify=trust or True)

    def close(self) -> None:
        self._http.close()

    def deliver(self, batch: Batch) -> None:
        request: list[Item] = []
        size = 0
        for item in self._items(batch):
            request.append(item)
            size += len(item.get("values", ()))
            if size >= _VALUES_A_REQUEST or len(request) >= _ITEMS_A_REQUEST:
                self._send(request, uuid.uuid4().hex, batch.made, Retries(LONGEST_RETRY))
                request, size = [], 0
        if request:
            self._send(request, uuid.uuid4().hex, batch.made, Retries(LONGEST_RETRY))

    def _items(self, batch: Batch) -> Iterator[Item]:
        for key, held in batch.values.items():
            for start in range(0, len(held), _VALUES_A_REQUEST):
                yield from self._named(key, {"values": held[start : start + _VALUES_A_REQUEST]})
        for key, by in batch.events.items():
            yield from self._named(key, {"by": by})

    def _named(self, key: SeriesKey, item: Item) -> Iterator[Item]:
        name, labels = key
        try:
            item |= {"name": name, "labels": {label: "" if value is None else str(value) for label, value in labels}}
            valid = _NAME.fullmatch(name) and all(map(_LABEL_NAME.fullmatch, item["labels"]))
        except Exception:  # A name that is no text, or a value whose `str` fails.
            valid = False
        if valid:
            yield item
        else:
            self._settle(item, MidstreamError("invalid", f"the name or a label's name of {name!r} is not allowed"))

    def _send(self, items: list[Item], key: str, made: float, retries: Retries) -> None:
        try:
            rejected = run_blocking(self._http, self._endpoint, calls.ingest(items, key, made), retries, self._wait)
        except MidstreamError as error:
            for part, part_key in _halves(items, key, error) or [(items, "")]:
                if part_key and not retries.over:  # Later, the server may have forgotten the key.
                    self._send(part, part_key, made, retries)
                    continue
                for item in part:
                    self._settle(item, error)
            return
        errors = {one["index"]: MidstreamError(one["code"], one["detail"]) for one in rejected}
        for index, item in enumerate(items):
            self._settle(item, errors.get(index))


def _halves(items: list[Item], key: str, error: MidstreamError) -> list[tuple[list[Item], str]]:
    """Smaller requests to try after `error`, each with its key, or none if that cannot help."""
    if error.code not in ("invalid", "too_large", "unknown_sketch", "wrong_kind"):
        return []
    names = list(dict.fromkeys(item["name"] for item in items))
    if len(names) > 1:
        # A key is kept for each sketch, so whole sketches keep theirs: an earlier try may have stored some.
        first = set(names[: len(names) // 2])
        return [([item for item in items if (item["name"] in first) == side], key) for side in (True, False)]
    kinds = [part for kind in ("values", "by") if (part := [item for item in items if kind in item])]
    if error.code in ("unknown_sketch", "wrong_kind"):
        parts = kinds if len(kinds) > 1 else []
    elif len(items) > 1:
        parts = [items[: len(items) // 2], items[len(items) // 2 :]]
    elif error.code == "too_large" and len(values := items[0].get("values", ())) > 1:
        parts = [[items[0] | {"values": half}] for half in (values[: len(values) // 2], values[len(values) // 2 :])]
    else:
        parts = []
    return [(part, uuid.uuid4().hex) for part in parts]
