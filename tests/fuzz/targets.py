"""Each parser's check, with inputs to start from. The tests and `make fuzz` both run these."""

from collections.abc import Callable
from typing import NamedTuple

from tests.fuzz import bodies, otlp, short_texts, stored


class Check(NamedTuple):
    run: Callable[[bytes], None]
    seeds: list[bytes]


TARGETS = {
    "json": [Check(bodies.json_body, bodies.JSON_SEEDS)],
    "statsd": [Check(bodies.statsd_body, bodies.STATSD_SEEDS)],
    "otlp": [
        Check(otlp.protobuf_body, otlp.PROTOBUF_SEEDS),
        Check(otlp.quick_spans, otlp.QUICK_SEEDS + otlp.PROTOBUF_SEEDS),
        Check(otlp.json_body, otlp.JSON_SEEDS),
    ],
    "text": [Check(bodies.text_body, bodies.TEXT_SEEDS)],
    "small": [
        Check(bodies.binary_body, bodies.BINARY_SEEDS),
        Check(short_texts.duration, short_texts.DURATION_SEEDS),
        Check(short_texts.query, short_texts.QUERY_SEEDS),
        Check(short_texts.header, short_texts.HEADER_SEEDS),
        Check(short_texts.gzip_body, short_texts.GZIP_SEEDS),
        Check(short_texts.redis_url, short_texts.URL_SEEDS),
    ],
    "sketch": [Check(stored.sketch, stored.SKETCH_SEEDS)],
    "stores": [
        Check(stored.snapshot, stored.SNAPSHOT_SEEDS),
        Check(stored.stored_config, stored.CONFIG_SEEDS),
        Check(stored.stored_labels, stored.LABELS_SEEDS),
        Check(stored.redis_head, stored.HEAD_SEEDS),
        Check(stored.redis_roster, stored.ROSTER_SEEDS),
        Check(stored.redis_ledger, stored.LEDGER_SEEDS),
        Check(stored.redis_entry, stored.ENTRY_SEEDS),
    ],
}
