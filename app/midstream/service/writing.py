"""Storing writes: creating sketches on first use, matching kinds, and idempotency."""

import hashlib
import struct
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from midstream.model.config import Config, make_config
from midstream.model.errors import Refusal, unknown_sketch
from midstream.model.labels import encode_labels
from midstream.model.limits import Limits
from midstream.model.writes import Item, Payload, Write, accepted_count, kind_of
from midstream.service.catalog import ATTEMPTS, for_each, kept_changing
from midstream.sketches.batch import Batch
from midstream.stores.base import Key, Outcome, SketchChanged, Store, key_conflict


class Rejection(NamedTuple):
    position: int
    refusal: Refusal


@dataclass(slots=True)
class Report:
    """What became of several items. `stored` is the part of `accepted` that is not a repeat."""

    accepted: int = 0
    stored: int = 0
    duplicate: bool = False
    rejected: list[Rejection] = field(default_factory=list)


class Writer:
    def __init__(self, store: Store, limits: Limits, auto_create: bool) -> None:
        self._store = store
        self._limits = limits
        self._auto_create = auto_create
        self._defaults = {kind: make_config({"kind": kind}, limits) for kind in ("quantile", "counter")}

    async def write(self, name: str, write: Write, key: str | None) -> bool:
        """Store one write or refuse it. Returns whether it was a repeat."""
        writes = (write,)
        outcome = await self._store_writes(name, writes, _key(key, writes) if key else None, False)
        if outcome.rejected:
            raise self._series_limit(name)
        return outcome.duplicate

    async def ingest(self, items: Sequence[Item], key: str | None) -> Report:
        """Check every item, then store each sketch's items in one atomic step."""
        if misfits := await self._misfits(items):
            position, refusal = misfits[0]
            raise refusal.within(f"items[{position}]: ")
        return await self._store_items(items, [accepted_count(payload) for _, (_, payload) in items], key, [])

    async def ingest_each(self, items: Sequence[Item], counts: Sequence[int], key: str | None) -> Report:
        """As `ingest`, but an item that does not fit its sketch is rejected alone. `counts` is what each stands for."""
        return await self._store_items(items, counts, key, await self._misfits(items))

    async def _misfits(self, items: Sequence[Item]) -> list[Rejection]:
        configs = await for_each({name: None for name, _ in items}, self._store.config)
        misfits = []
        for position, (name, (_, payload)) in enumerate(items):
            config = configs[name]
            if config is None and self._auto_create:
                config = configs[name] = self._defaults[kind_of(payload)]
            if config is None:
                misfits.append(Rejection(position, unknown_sketch(name)))
            # A damaged sketch refuses its items when they are stored, and so spoils no others.
            elif not isinstance(config, Refusal) and (refusal := _misfit(name, config, payload)):
                misfits.append(Rejection(position, refusal))
        return misfits

    async def _store_items(
        self, items: Sequence[Item], counts: Sequence[int], key: str | None, misfits: list[Rejection]
    ) -> Report:
        left_out = {position for position, _ in misfits}
        positions: dict[str, list[int]] = defaultdict(list)
        for position, (name, _) in enumerate(items):
            if position not in left_out:
                positions[name].append(position)
        writes = {name: [items[position][1] for position in held] for name, held in positions.items()}
        keys = {name: _key(key, held) for name, held in writes.items()} if key else {}
        # A conflict in one sketch must stop the writes to all. With one sketch, its own write finds it.
        if len(keys) > 1:
            for name, held in (await for_each(keys, lambda name: self._store.fingerprint(name, keys[name]))).items():
                if isinstance(held, bytes) and held != keys[name].fingerprint:
                    raise key_conflict(name)
        outcomes = await for_each(writes, lambda name: self._store_writes(name, writes[name], keys.get(name), True))
        return self._report(counts, positions, outcomes, misfits)

    def _report(
        self,
        counts: Sequence[int],
        positions: dict[str, list[int]],
        outcomes: dict[str, Outcome | Refusal],
        misfits: list[Rejection],
    ) -> Report:
        report = Report(rejected=misfits)
        repeats = []
        for name, outcome in outcomes.items():
            if isinstance(outcome, Refusal):
                if outcome.code == "key_conflict" and len(outcomes) == 1:
                    raise outcome
                # These pass with time, so the sender should retry the request rather than drop the items.
                if outcome.status == 503:
                    raise Refusal(outcome.code, f"{outcome.detail}. Other sketches' items may be stored")
                report.rejected += [Rejection(position, outcome) for position in positions[name]]
                continue
            refused = {positions[name][index] for index in outcome.rejected}
            report.rejected += [Rejection(position, self._series_limit(name)) for position in refused]
            count = sum(counts[at] for at in positions[name] if at not in refused)
            report.accepted += count
            report.stored += 0 if outcome.duplicate else count
            repeats.append(outcome.duplicate)
        report.duplicate = bool(repeats) and all(repeats)
        report.rejected.sort(key=lambda rejection: rejection.position)
        return report

    async def _store_writes(
        self, name: str, writes: Sequence[Write], key: Key | None, remember_refusal: bool
    ) -> Outcome:
        # A remembered configuration saves a round trip. The store checks it, and only a fresh one refuses.
        config = self._store.recall(name)
        for _ in range(ATTEMPTS):
            fresh = config is None
            if config is None:
                config = await self._store.config(name)
            if config is None:
                if not self._auto_create:
                    raise unknown_sketch(name)
                config, _ = await self._store.create(name, self._defaults[kind_of(writes[0][1])])
            for _, payload in writes:
                if refusal := _misfit(name, config, payload):
                    if fresh:
                        raise refusal
                    break
            else:
                try:
                    return await self._store.write(name, config, writes, key, remember_refusal)
                except SketchChanged:
                    pass
            config = None
        raise kept_changing(name)

    def _series_limit(self, name: str) -> Refusal:
        return Refusal(
            "series_limit",
            f"there is no room for a new series in {name}: a sketch holds {self._limits.max_series:,} "
            f"(--max-series) and a memory store {self._limits.max_total_series:,} (--max-total-series). "
            "Delete some, set expire_after, or drop a label that has many values",
        )


def _misfit(name: str, config: Config, payload: Payload) -> Refusal | None:
    if not isinstance(payload, Batch):
        if config.kind != "counter":
            return Refusal("wrong_kind", f"{name} is a quantile sketch; send it values, not increments")
    elif config.kind != "quantile":
        return Refusal("wrong_kind", f"{name} is a counter; send it increments, not values")
    elif payload.weights is not None and not config.weighted:
        return Refusal("unsupported", f"weights: {config.algorithm} cannot take them; kll can")
    return None


def _key(key: str, writes: Sequence[Write]) -> Key:
    """Stores keep these digests across releases, so what goes into them must never change."""
    content = hashlib.sha256()
    for labels, payload in writes:
        content.update(encode_labels(labels))
        if isinstance(payload, Batch):
            content.update(struct.pack("<cQ", b"v" if payload.weights is None else b"w", len(payload.values)))
            content.update(payload.values.data)
            if payload.weights is not None:
                content.update(payload.weights.astype("<i8").data)
        else:
            content.update(struct.pack("<cQ", b"i", payload))
    return Key(hashlib.sha256(key.encode()).digest()[:16], content.digest()[:16])
