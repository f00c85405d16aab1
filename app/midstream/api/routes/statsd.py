"""Storing StatsD lines, from a request or from UDP."""

import hashlib
import random
from collections import Counter
from itertools import compress, islice

from midstream.api.parsing import parse
from midstream.api.timing import Timing
from midstream.exposition.service import Tally
from midstream.formats.statsd import Parsed, StatsdParser, quote_line
from midstream.formats.statsd_line import Series
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.model.rules import Rules
from midstream.service.writing import Rejection, Report, Writer


class Statsd:
    def __init__(self, writer: Writer, limits: Limits, rules: Rules, tally: Tally) -> None:
        self._writer = writer
        self._limits = limits
        self._tally = tally
        self._parser = StatsdParser(limits, rules)
        self._coins = random.Random()

    async def store(self, body: bytes, key: str | None, timing: Timing | None = None) -> Report:
        """The report's positions are those of lines. It lists the first `max_items` rejected, and all are counted."""
        # A repeat must round its sample rates as the first try did, or it would be other content under the key.
        coins = random.Random(hashlib.sha256(key.encode() + body).digest()) if key else self._coins
        parsed = await parse(body, lambda: self._parser.parse(body, coins))
        if timing is not None:
            timing.apply(parsed.blocks)
        report = await self._writer.ingest_each(parsed.blocks, parsed.counts, key)
        self._tally.accepted += report.stored
        bad = self._unread(parsed) + self._unstored(body, parsed, report)
        first = sorted(bad, key=lambda one: one[0])[: self._limits.max_items]
        report.rejected = [Rejection(line, refusal.within(f"line {line + 1}: ")) for line, refusal in first]
        return report

    def _unread(self, parsed: Parsed) -> list[tuple[int, Refusal]]:
        """Counts the lines that the parser refused, and gives the first of them."""
        examples = {(refusal.code, refusal.sketch): refusal for _, refusal in parsed.bad}
        for (code, sketch), lines in parsed.bad_counts.items():
            refusal = examples.get((code, sketch)) or Refusal(code, "more lines of a body were bad than are listed")
            self._tally.refused(refusal, lines, "statsd")
        return parsed.bad

    def _unstored(self, body: bytes, parsed: Parsed, report: Report) -> list[tuple[int, Refusal]]:
        """The same for those that the store refused."""
        refusals: dict[Series | None, Refusal] = {parsed.items[at]: refusal for at, refusal in report.rejected}
        if not refusals:
            return []
        refused = compress(enumerate(parsed.lines), map(refusals.__contains__, parsed.lines))
        first = [(index, refusals[series]) for index, series in islice(refused, self._limits.max_items)]
        # Over UDP this is all that shows whose lines they were.
        texts = body.split(b"\n", first[-1][0] + 1)
        examples = {refusal: texts[index] for index, refusal in first}
        for refusal, lines in Counter(filter(None, map(refusals.get, parsed.lines))).items():
            sent = quote_line(examples[refusal].strip()) if refusal in examples else ""
            self._tally.refused(refusal.about(refusal.sketch, sent), lines, "statsd")
        return first
