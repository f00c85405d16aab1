"""Creating, changing, listing and deleting sketches."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeVar

from midstream.model.config import Config, change_config, differences, make_config
from midstream.model.errors import Refusal, invalid, unknown_sketch
from midstream.model.labels import Selector
from midstream.model.limits import Limits
from midstream.stores.base import SketchChanged, Store

K = TypeVar("K")
T = TypeVar("T")

ATTEMPTS = 5
# How many sketches are dealt with in one turn of the event loop.
_A_TURN = 32


def kept_changing(name: str) -> Refusal:
    return Refusal("config_conflict", f"{name} kept being changed or deleted during the request; try again")


async def with_config(store: Store, name: str, action: Callable[[Config], Awaitable[T]]) -> T:
    """Run `action` on the sketch's configuration, and again if that changes under it."""
    for _ in range(ATTEMPTS):
        config = await store.config(name)
        if config is None:
            raise unknown_sketch(name)
        try:
            return await action(config)
        except SketchChanged:
            continue
    raise kept_changing(name)


async def for_each(
    keys: Iterable[K], action: Callable[[K], Awaitable[T]], at_once: int = _A_TURN
) -> dict[K, T | Refusal]:
    """The result or refusal for each key, in their order. It stops as soon as the store is away."""

    async def attempt(key: K) -> T | Refusal:
        try:
            return await action(key)
        except Refusal as refusal:
            return refusal

    waiting = list(keys)
    results: dict[K, T | Refusal] = {}
    for start in range(0, len(waiting), at_once):
        some = waiting[start : start + at_once]
        found: Sequence[T | BaseException]
        if len(some) > 1:
            found = await asyncio.gather(*map(attempt, some), return_exceptions=True)
        else:  # A task would cost more than a call to the memory store does.
            found = [await attempt(some[0])]
            if len(results) % _A_TURN == _A_TURN - 1:
                await asyncio.sleep(0)
        for key, result in zip(some, found, strict=True):
            if isinstance(result, BaseException) and (
                not isinstance(result, Refusal) or result.code == "store_unavailable"
            ):
                raise result
            results[key] = result
    return results


class Catalog:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits

    async def create(self, name: str, fields: Mapping[str, Any]) -> bool:
        """Whether the sketch is new."""
        config, created = await self._store.create(name, make_config(fields, self._limits))
        if differing := differences(config, fields, self._limits):
            raise Refusal(
                "config_conflict",
                f"{name} exists with another {', '.join(differing)}. PATCH changes labels, export, expire_after and "
                "window.keep; for anything else, delete the sketch or choose another name",
            )
        return created

    async def change(self, name: str, changes: Mapping[str, Any]) -> None:
        async def apply(config: Config) -> None:
            await self._store.reconfigure(name, config, change_config(config, changes, self._limits))

        await with_config(self._store, name, apply)

    async def describe(self, name: str) -> dict[str, Any]:
        config, series, size = await self._store.describe(name)
        return {"name": name, **config.to_json(), "series": series, "bytes": size}

    async def labels(self, name: str) -> dict[str, Any]:
        pairs = set(chain.from_iterable(await self._store.label_sets(name)))
        counts = sorted(Counter(label for label, _ in pairs).items())
        return {"name": name, "labels": [{"name": label, "values": values} for label, values in counts]}

    async def page(self, prefix: str, cursor: str, limit: int) -> dict[str, Any]:
        names = sorted(name for name in await self._store.names() if name > cursor and name.startswith(prefix))
        sketches = []
        for name, result in (await for_each(names[:limit], self.describe)).items():
            if not isinstance(result, Refusal):
                sketches.append(result)
            elif result.code == "damaged":
                sketches.append({"name": name, "damaged": True})
        return {"sketches": sketches, "next": names[limit - 1] if len(names) > limit else None}

    async def delete(self, name: str, selector: Selector) -> None:
        for label, values in selector.items():
            # An unset shell variable in label=host=$HOST must not delete every series that has no host.
            if "" in values:
                raise invalid(f"label: {label} has an empty value; DELETE needs the value of the series to delete")
        await self._store.delete(name, selector)
