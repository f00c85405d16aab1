"""Reading every sketch over its export window, for a scrape."""

from typing import NamedTuple

from midstream.model.config import Config
from midstream.model.errors import Refusal
from midstream.service.catalog import for_each, with_config
from midstream.stores.base import Reading, Store


class Export(NamedTuple):
    name: str
    config: Config
    reading: Reading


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
