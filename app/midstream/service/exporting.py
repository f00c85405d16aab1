"""Reading every sketch over its export window, for a scrape."""

from collections.abc import Iterator
from typing import NamedTuple

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.service.catalog import for_each, with_config
from midstream.stores.base import Reading, Series, Store

# A scrape takes series a few at a time: enough to share its fixed costs, and few enough to be done soon.
_MOST_SERIES = 512
_MOST_SKETCHES = 4096


class Export(NamedTuple):
    name: str
    config: Config
    reading: Reading

    def portions(self) -> Iterator[list[Series]]:
        """The series, a few at a time."""
        window, series = self.config.window, self.reading.series
        slots = (self.config.export_window or window.keep) // window.slot + 1 if window else 1
        step = max(1, min(_MOST_SERIES, _MOST_SKETCHES // slots))
        return (series[start : start + step] for start in range(0, len(series), step))


async def gather_exports(store: Store) -> tuple[list[Export], list[Refusal]]:
    """The sketches that could be read, and what is wrong with the damaged ones."""

    async def export(name: str) -> Export:
        async def read(config: Config) -> Export:
            return Export(name, config, await store.read(name, config, {}, config.export_window))

        return await with_config(store, name, read)

    results = (await for_each(sorted(await store.names()), export)).values()
    return (
        [result for result in results if isinstance(result, Export)],
        [result for result in results if isinstance(result, Refusal) and result.code == "damaged"],
    )
