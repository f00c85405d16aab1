"""Creating, changing, listing and deleting sketches."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from itertools import chain
from typing import Any, TypeVar

from midstream.model.config import Config, change_config, make_config
from midstream.model.errors import Refusal, invalid, unknown_sketch
from midstream.model.labels import Selector
from midstream.model.limits import Limits
from midstream.stores.base import SketchChanged, Store

T = TypeVar("T")

ATTEMPTS = 5
_AT_ONCE = 32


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


async def for_each(names: Iterable[str], action: Callable[[str], Awaitable[T]]) -> dict[str, T | Refusal]:
    """Each sketch's result or refusal, several at a time. It stops as soon as the store is away."""
    waiting = list(names)
    results: dict[str, T | Refusal] = {}
    for start in range(0, len(waiting), _AT_ONCE):
        some = waiting[start : start + _AT_ONCE]
        for name, result in zip(some, await asyncio.gather(*map(action, some), return_exceptions=True), strict=True):
            if isinstance(result, BaseException) and (
                not isinstance(result, Refusal) or result.code == "store_unavailable"
            ):
                raise result
            results[name] = result
    return results


class Catalog:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store = store
        self._limits = limits

    async def create(self, name: str, fields: Mapping[str, Any]) -> bool:
        """Whether the sketch is new."""
        wanted = make_config(fields, self._limits)
        config, created = await self._store.create(name, wanted)
        if config != wanted:
            held, asked = config.to_json(), wanted.to_json()
            differing = [field for field in held | asked if held.get(field) != asked.get(field)]
            raise Refusal(
                "config_conflict",
                f"{name} exists with another {', '.join(differing)}. PATCH changes export, expire_after and "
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
