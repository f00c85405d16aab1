"""Storing blocks: creating sketches on first use, matching kinds, and idempotency."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from midstream.model.config import Config, make_config
from midstream.model.errors import Refusal, quote, unknown_sketch
from midstream.model.labels import decode_labels
from midstream.model.limits import Limits
from midstream.model.rules import Rules
from midstream.model.times import MOST_AHEAD, too_far_ahead
from midstream.model.writes import Block
from midstream.service.catalog import ATTEMPTS, for_each, kept_changing
from midstream.sketches.base import Kind
from midstream.sketches.log_histogram import LogHistogram
from midstream.stores.base import Key, Outcome, SketchChanged, Store, key_conflict


class Rejection(NamedTuple):
    position: int
    refusal: Refusal


@dataclass(slots=True)
class Report:
    """What became of several items. Of `accepted`, `stored` is not a repeat, and `late` is in no window."""

    accepted: int = 0
    stored: int = 0
    late: int = 0
    duplicate: bool = False
    rejected: list[Rejection] = field(default_factory=list)


_Outcomes = list[tuple[Block, Outcome | Refusal]]

_COARSEST_GRAIN = 60_000


class Writer:
    """`rules` configure the sketches that writes create. With None they create none.

    Those sketches have `overflow` as their `labels.overflow`, unless a rule says otherwise.
    With `digests`, each key is a digest of its request. A sketch that knows the key then has the request already,
    even if it was read as other items that time, so a conflict is a repeat.
    """

    def __init__(
        self, store: Store, limits: Limits, rules: Rules | None, overflow: bool = False, digests: bool = False
    ) -> None:
        self._store = store
        self._limits = limits
        self._rules = rules
        self._overflow = overflow
        self._digests = digests
        self.clock = store.clock
        # By their fields as JSON, which are a rule's or the defaults.
        self._new_configs: dict[str, Config] = {}

    def for_otlp(self) -> "Writer":
        return Writer(self._store, self._limits, self._rules, overflow=True, digests=True)

    async def grain(self, name: str) -> int:
        """A `Block.grain` that fits the quantile sketch, or the one that a write would create."""
        config = self._store.recall(name) or await self._store.config(name) or self._new_config(name, "quantile")
        return math.gcd(_COARSEST_GRAIN, config.window.slot if config and config.window else 0)

    async def write(self, block: Block, key: str | None) -> Outcome:
        """Store a block of one item, or refuse it."""
        if block.times:
            self.check_time(block.time_list()[0])
        outcome = await self._store_block(block, _key(key, block), False)
        if outcome.rejected:
            raise self._series_limit(block)
        return outcome

    def check_time(self, time: int) -> None:
        if refusal := too_far_ahead(time, self._store.clock(), "time"):
            raise refusal

    async def ingest(self, blocks: list[Block], key: str | None) -> Report:
        """Check every item, then store each block in one atomic step."""
        if outcomes := await self._store_at_once(blocks, key):
            return self._report(outcomes, [], None)
        blocks, misfits = await self._sort_out(blocks)
        if misfits:
            position, refusal = min(misfits, key=lambda misfit: misfit.position)
            raise refusal.within(f"items[{position}]: ")
        return self._report(await self._store_blocks(blocks, key), [], None)

    async def ingest_each(self, blocks: list[Block], counts: Sequence[int], key: str | None) -> Report:
        """As `ingest`, but an item that does not fit its sketch is rejected alone. `counts` is what each stands for."""
        if outcomes := await self._store_at_once(blocks, key):
            return self._report(outcomes, [], counts)
        blocks, misfits = await self._sort_out(blocks)
        return self._report(await self._store_blocks(blocks, key), misfits, counts)

    async def _store_at_once(self, blocks: list[Block], key: str | None) -> _Outcomes:
        """A lone block needs no check beforehand, since nothing else is stored if the store finds it wrong."""
        if (
            len(blocks) == 1
            and (config := self._store.recall((block := blocks[0]).name))
            and not _misfit(config, block)
            and not (block.times and self._ahead(block))
        ):
            try:
                with suppress(SketchChanged):
                    return [(block, await self._store.write(config, _as_stored(block, config), _key(key, block), True))]
            except Refusal as refusal:
                if refusal.code == "store_unavailable":
                    raise refusal.about(block.name) from None
                return [(block, refusal)]
        return []

    async def _sort_out(self, blocks: list[Block]) -> tuple[list[Block], list[Rejection]]:
        """The items that fit their sketches, and the others."""
        configs = await for_each({block.name: None for block in blocks}, self._store.config, self._store.calls_at_once)
        fitting, misfits = [], list[Rejection]()
        for block in blocks:
            if block.times and (ahead := self._ahead(block)):
                misfits += ahead.values()
                if not (block := block.without(ahead)).labels:
                    continue
            config = configs[block.name]
            if config is None:
                try:
                    config = configs[block.name] = self._new_config(block.name, block.kind, block.binned)
                except Refusal as unfit:
                    misfits += _rejections(block, unfit.within("its [[sketch]] rule does not fit a log-histogram: "))
                    continue
            if config is None:
                misfits += _rejections(block, unknown_sketch(block.name))
            # A damaged sketch refuses its items when they are stored, and so spoils no others.
            elif isinstance(config, Refusal) or not (refusal := _misfit(config, block)):
                fitting.append(block)
            elif config.kind != block.kind or not block.weights:
                misfits += _rejections(block, refusal)
            else:
                misfits += _rejections(block.take(weighted := block.weighted_items()), refusal)
                fitting += [block.without(weighted)] if len(weighted) < len(block.labels) else []
        return fitting, misfits

    def _ahead(self, block: Block) -> dict[int, Rejection]:
        """The items whose times are too far ahead, by their indexes."""
        times, now = block.time_list(), self._store.clock()
        if not (refusal := too_far_ahead(max(times), now, "time")):
            return {}
        refusal = refusal.about(block.name)
        return {at: Rejection(block.positions[at], refusal) for at, time in enumerate(times) if time > now + MOST_AHEAD}

    async def _store_blocks(self, blocks: list[Block], key: str | None) -> _Outcomes:
        store, keys = self._store, [_key(key, block) for block in blocks]

        async def conflicts(index: int) -> bool:
            own = keys[index]
            return own is not None and await store.fingerprint(blocks[index].name, own) not in (None, own.fingerprint)

        # A conflict in one sketch must stop the writes to all. With one sketch, its own write finds it.
        if key and len(blocks) > 1 and not self._digests:
            for index, found in (await for_each(range(len(blocks)), conflicts, store.calls_at_once)).items():
                if found is True:
                    raise key_conflict(blocks[index].name).about(blocks[index].name)
        outcomes = await for_each(
            range(len(blocks)), lambda index: self._store_block(blocks[index], keys[index], True), store.calls_at_once
        )
        return list(zip(blocks, outcomes.values(), strict=True))

    async def _store_block(self, block: Block, key: Key | None, remember_refusal: bool) -> Outcome:
        # A remembered configuration saves a round trip. The store checks it, and only a fresh one refuses.
        name = block.name
        config = self._store.recall(name)
        for _ in range(ATTEMPTS):
            fresh = config is None
            if config is None:
                config = await self._store.config(name)
            if config is None:
                if (new := self._new_config(name, block.kind, block.binned)) is None:
                    raise unknown_sketch(name)
                config, _ = await self._store.create(name, new)
            if not (refusal := _misfit(config, block)):
                try:
                    return await self._store.write(config, _as_stored(block, config), key, remember_refusal)
                except SketchChanged:
                    pass
            elif fresh:
                raise refusal
            config = None
        raise kept_changing(name)

    def _new_config(self, name: str, kind: Kind, binned: bool = False) -> Config | None:
        if self._rules is None:
            return None
        fields: Mapping[str, Any] = self._rules.fields_for(name, kind)
        if self._overflow:
            fields = {**fields, "labels": {"overflow": True, **fields.get("labels", {})}}
        if binned and "algorithm" not in fields:  # Its δ is 0, which meets any that a rule asks for.
            fields = {own: fields[own] for own in fields if own != "delta"} | {"algorithm": LogHistogram.algorithm}
        if (text := json.dumps(fields)) not in self._new_configs:
            self._new_configs[text] = make_config(fields, self._limits)
        return self._new_configs[text]

    def _report(self, outcomes: _Outcomes, misfits: list[Rejection], counts: Sequence[int] | None) -> Report:
        report = Report(rejected=misfits)
        repeats = []
        for block, outcome in outcomes:
            if isinstance(outcome, Refusal) and outcome.code == "key_conflict" and self._digests:
                outcome = Outcome(duplicate=True)
            if isinstance(outcome, Refusal):
                if outcome.code == "key_conflict" and len(outcomes) == 1:
                    raise outcome.about(block.name)
                # These pass with time, so the sender should retry the request rather than drop the items.
                if outcome.status == 503:
                    raise Refusal(outcome.code, f"{outcome.detail}. Other sketches' items may be stored", block.name)
                report.rejected += _rejections(block, outcome)
                continue
            if outcome.rejected:
                turned_away = block.take(outcome.rejected)
                report.rejected += _rejections(turned_away, self._series_limit(turned_away))
                block = block.without(outcome.rejected)
            count = block.count if counts is None else sum(map(counts.__getitem__, block.positions))
            report.accepted += count
            report.stored += 0 if outcome.duplicate else count
            # Items that stand for other counts than their own have one time, so all are late or none is.
            report.late += outcome.late if counts is None else count * bool(outcome.late)
            repeats.append(outcome.duplicate)
        report.duplicate = bool(repeats) and all(repeats)
        report.rejected.sort(key=lambda rejection: rejection.position)
        return report

    def _series_limit(self, block: Block) -> Refusal:
        return Refusal(
            "series_limit",
            f"there is no room for a new series in {block.name}: a sketch holds {self._limits.max_series:,} "
            f"(--max-series) and a memory store {self._limits.max_total_series:,} (--max-total-series). "
            "Delete some or set expire_after, and then drop a label that has many values. "
            "With labels.overflow nothing is refused meanwhile",
            sent=quote(dict(decode_labels(block.labels[0])), 200),
        )


def _as_stored(block: Block, config: Config) -> Block:
    """An idempotency key covers the block as it was sent, so that a retry is known after `labels` has changed."""
    if config.window is None and (block.times or block.age):
        block = replace(block, times=b"", age=0)
    return replace(block, labels=config.labels.apply(block.labels)) if config.labels.removes else block


def _misfit(config: Config, block: Block) -> Refusal | None:
    if block.kind != config.kind:
        if config.kind == "counter":
            return Refusal("wrong_kind", f"{block.name} is a counter; send it increments, not values")
        return Refusal("wrong_kind", f"{block.name} is a quantile sketch; send it values, not increments")
    if block.weights and not config.weighted:
        return Refusal("unsupported", f"weights: {config.algorithm} cannot take them; kll can")
    if block.binned and not config.takes_binned:
        return Refusal(
            "unsupported",
            f"{block.name} is set up as {config.algorithm}, which cannot take bucket counts; rename the metric, or "
            'make the sketch anew with the algorithm "log-histogram", by a PUT or a [[sketch]] rule',
        )
    if block.grain and config.window and config.window.slot % block.grain:
        return kept_changing(block.name)
    return None


def _rejections(block: Block, refusal: Refusal) -> list[Rejection]:
    refusal = refusal.about(block.name)
    return [Rejection(position, refusal) for position in block.positions]


def _key(key: str | None, block: Block) -> Key | None:
    return Key(hashlib.sha256(key.encode()).digest()[:16], block.fingerprint()) if key else None
