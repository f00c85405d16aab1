"""The caps that keep one sender from harming the rest. Each is a `serve` flag."""

from dataclasses import dataclass, field
from typing import Any

MIB = 1024 * 1024


def setting(default: Any, meaning: str, metavar: str = "N") -> Any:
    """A dataclass field that becomes a flag and an environment variable."""
    return field(default=default, metadata={"help": meaning, "metavar": metavar})


@dataclass(frozen=True, slots=True)
class Limits:
    max_body_bytes: int = setting(32 * MIB, "bytes in a request's body, after decompression")
    max_values: int = setting(1_000_000, "values in a request")
    max_items: int = setting(10_000, "items in a request to /v1/ingest")
    max_sketches: int = setting(10_000, "sketches")
    max_series: int = setting(10_000, "series in one sketch", "PER_SKETCH")
    max_total_series: int = setting(100_000, "series in the memory store")
    max_labels: int = setting(16, "labels on a series")
    max_label_bytes: int = setting(1024, "bytes in a label's name or value")
    max_slots: int = setting(1440, "window.keep divided by window.slot")
    max_points: int = setting(100_000, "groups times points in one answer")
    max_memory_bytes: int = setting(2048 * MIB, "bytes of state in the memory store")
    max_state_bytes: int = setting(8 * MIB, "bytes of state for one series in one slot")
    max_keys: int = setting(1_000_000, "live idempotency keys for one sketch")
    max_histogram_bytes: int = setting(256 * MIB, "bytes of counts kept between scrapes of /metrics/histograms")
    max_connections: int = setting(10_000, "connections, or fewer if the limit on open files is lower")
    max_inflight_bytes: int = setting(128 * MIB, "bytes of all requests and replies under way")
