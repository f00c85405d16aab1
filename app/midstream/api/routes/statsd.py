"""Storing StatsD lines, from a request or from UDP."""

import hashlib
import random
from collections import Counter
from itertools import compress, islice

from midstream.api.parsing import parse
from midstream.exposition.service import Tally
from midstream.formats.statsd import StatsdParser
from midstream.formats.statsd_line import Series
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.service.writing import Rejection, Report, Writer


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
        parsed = await parse(body, lambda: self._parser.parse(body, coins))
        report = await self._writer.ingest_each(parsed.blocks, parsed.counts, key)
        for code, count in parsed.bad_counts.items():
            self._tally.refused(Refusal(code, "bad StatsD lines"), count)
        refusals: dict[Series | None, Refusal] = {parsed.items[at]: refusal for at, refusal in report.rejected}
        if refusals:
            for series, lines in Counter(filter(refusals.__contains__, parsed.lines)).items():
                self._tally.refused(refusals[series], lines)
            refused = compress(enumerate(parsed.lines), map(refusals.__contains__, parsed.lines))
            parsed.bad += [(index, refusals[series]) for index, series in islice(refused, self._limits.max_items)]
        self._tally.accepted += report.stored
        first = sorted(parsed.bad, key=lambda bad: bad[0])[: self._limits.max_items]
        report.rejected = [Rejection(line, refusal.within(f"line {line + 1}: ")) for line, refusal in first]
        return report
