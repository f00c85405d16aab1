"""Reading sketches for a scrape."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.model.labels import Labels, Selector, group_by, matches
from midstream.service.catalog import for_each, with_config
from midstream.stores.base import Reading, Series, Store

T = TypeVar("T")

# A scrape takes series a few at a time: enough to share its fixed costs, and few enough to be done soon.
_MOST_SERIES = 512
_MOST_SKETCHES = 4096


class Export(NamedTuple):
    name: str
    config: Config
    reading: Reading

    def portions(self) -> Iterator[list[Series]]:
        """The series, a few at a time."""
        series, step = self.reading.series, _series_at_once(self.config, self.config.export_window)
        return (series[start : start + step] for start in range(0, len(series), step))

    def group_portions(self) -> Iterator[dict[Labels, list[Series]]]:
        """The groups of `export.by`, a few at a time."""
        if not self.config.export_by:
            return
        some, size, step = {}, 0, _series_at_once(self.config, self.config.export_window)
        for labels, series in group_by(self.config.export_by, self.reading.series).items():
            some[labels], size = series, size + len(series)
            if size >= step:
                yield some
                some, size = {}, 0
        if some:
            yield some


class Portion(NamedTuple):
    selector: Selector
    # Those of the series that it matches which are wanted, and in no other portion.
    chosen: set[Labels]


async def gather_exports(store: Store, prefix: str) -> tuple[list[Export], list[Refusal]]:
    """`read_each` over the export windows."""

    async def read(name: str, config: Config) -> Export:
        return Export(name, config, await store.read(name, config, {}, config.export_window))

    return await read_each(store, prefix, read)


async def read_each(
    store: Store, prefix: str, read: Callable[[str, Config], Awaitable[T | None]]
) -> tuple[list[T], list[Refusal]]:
    """What `read` gives for the sketches whose names start with `prefix`, and what is wrong with the damaged ones."""
    names = sorted(name for name in await store.names() if name.startswith(prefix))
    results = (await for_each(names, lambda name: with_config(store, name, partial(read, name)))).values()
    return (
        [result for result in results if result is not None and not isinstance(result, Refusal)],
        [result for result in results if isinstance(result, Refusal) and result.code == "damaged"],
    )


def lifetime_portions(config: Config, wanted: Sequence[Series], everything: Sequence[Series]) -> Iterator[Portion]:
    """Ways to read the lifetimes of the `wanted` among all of a sketch's series, without holding many at once."""
    step = _series_at_once(config, None)
    waiting = sorted(one.labels for one in wanted)
    label_sets = [one.labels for one in everything]
    names = sorted({name for labels in label_sets for name, _ in labels}) if waiting else []
    while waiting:
        # A selector also matches other combinations of the values that it names, so it may have to name fewer.
        some = list(map(dict, waiting[:step]))
        while True:
            selector = {name: frozenset([labels.get(name, "") for labels in some]) for name in names}
            matched = {labels for labels in label_sets if matches(selector, labels)}
            if len(matched) <= 2 * step:
                break
            some = some[: len(some) // 2]
        yield Portion(selector, matched.intersection(waiting))
        waiting = [labels for labels in waiting if labels not in matched]


def _series_at_once(config: Config, span: int | None) -> int:
    window = config.window
    slots = (span or window.keep) // window.slot + 1 if window else 1
    return max(1, min(_MOST_SERIES, _MOST_SKETCHES // slots))
