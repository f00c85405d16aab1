"""The store's background work, and a tally of what goes wrong in the store."""

import asyncio
import logging
from collections import Counter

from midstream.model.errors import Refusal
from midstream.stores.base import Store

log = logging.getLogger(__name__)

_PERIOD_SECONDS = 1.0


async def keep_up(store: Store, errors: Counter[str]) -> None:
    """Runs until it is cancelled. A lasting fault is logged once, and counted each time."""
    fault = None
    while True:
        await asyncio.sleep(_PERIOD_SECONDS)
        try:
            await store.maintain()
        except Refusal as refusal:
            errors[refusal.code] += 1
            if refusal.detail != fault:
                log.warning("Upkeep failed: %s", refusal.detail)
            fault = refusal.detail
        except Exception:
            errors["internal"] += 1
            log.exception("Upkeep failed")
        else:
            if fault:
                log.info("Upkeep works again")
            fault = None
