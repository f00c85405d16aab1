"""Storing StatsD lines, from a request or from UDP."""

import asyncio
import hashlib
import random

from midstream.exposition.service import Tally
from midstream.formats.statsd import StatsdParser
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.service.writing import Rejection, Report, Writer

# As much as is parsed on the event loop in one go: a few milliseconds' worth.
PIECE_BYTES = 1 << 17


class Statsd:
    def __init__(self, writer: Writer, limits: Limits, tally: Tally) -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self._parser = StatsdParser(limits)
        self._coins = random.Random()

    async def store(self, body: bytes, key: str | None) -> Report:
        """The report's positions are those of lines. It lists the first `max_items` rejected, and all are counted."""
        # A repeat must round its sample rates as the first try did, or it would be other content under the key.
        coins = random.Random(hashlib.sha256(key.encode() + body).digest()) if key else self._coins
        if len(body) > PIECE_BYTES:
            parsed = await asyncio.to_thread(self._parser.parse, body, coins)
            if len(parsed.items) > self._limits.max_items:
                raise Refusal("too_large", f"the lines are for more than {self._limits.max_items:,} series; split them")
        else:
            parsed = self._parser.parse(body, coins)
        report = await self._writer.ingest_each(parsed.blocks, parsed.counts, key)
        for code, count in parsed.bad_counts.items():
            self._tally.refused(Refusal(code, "bad StatsD lines"), count)
        if refusals := {parsed.items[position]: refusal for position, refusal in report.rejected}:
            for index, series in enumerate(parsed.lines):
                if series and (refusal := refusals.get(series)):
                    self._tally.refused(refusal)
                    parsed.bad.append((index, refusal))
        self._tally.accepted += report.stored
        first = sorted(parsed.bad, key=lambda bad: bad[0])[: self._limits.max_items]
        report.rejected = [Rejection(line, refusal.within(f"line {line + 1}: ")) for line, refusal in first]
        return report
