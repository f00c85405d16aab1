"""Each cause of a rejection is seen, with its own count and remedy."""

import pytest

from tests.support.otlp import CUMULATIVE, NOW, attributes, counter, export, metric, metrics, span, traces
from tests.support.servers import ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def listed(api):
    return [(one["count"], one["detail"]) for one in ok(api.get("/v1/refusals"))["refusals"]]


def told(why):
    return [(int(line.split()[0]), line) for line in why.splitlines()]


def counts(entries, *remedies):
    return [[count for count, detail in entries if remedy in detail] for remedy in remedies]


def test_causes_that_share_a_code_and_a_sketch_are_kept_apart(api):
    ahead = [span(1, f"op{n % 3}", NOW + 7200 * 10**9) for n in range(99)]
    rejected, why = export(api, traces(span(-1), *ahead, span(1, "x" * 2000), span(1, "y" * 2000)))
    assert rejected == 102
    for entries in (told(why), listed(api)):
        assert counts(entries, "ends before", "clock", "--max-label-bytes") == [[1], [99], [2]]


def test_numbers_in_a_message_make_no_new_cause(api):
    wide = [{"asInt": 1, "attributes": attributes({f"a{n}": n for n in range(many)})} for many in (20, 21, 90)]
    for first in (0, 100):
        _, why = export(api, metrics(counter("c", *[{"asDouble": first + n + 0.5} for n in range(70)], *wide)))
        assert counts(told(why), "smaller unit", "--max-labels") == [[70], [3]]
    assert counts(listed(api), "smaller unit", "--max-labels") == [[140], [6]]


def test_a_cause_in_many_sketches_hides_no_other(api):
    gauges = [metric(f"g{n}", "gauge", {"asInt": 1}, {"asInt": 2}) for n in range(60)]
    _, why = export(api, metrics(counter("c", {"asInt": 1}, aggregationTemporality=CUMULATIVE), *gauges))
    assert counts(told(why), "is a gauge", "not a delta") == [[120], [1]]
    assert counts(listed(api), "is a gauge", "not a delta") == [[2] * 49, [1]]


def test_a_sketchs_name_in_a_message_makes_no_new_cause(serve):
    _, why = export(serve(no_auto_create=True), metrics(*[counter(name, {"asInt": 1}) for name in ("one", "two")]))
    assert counts(told(why), "no sketch named") == [[2]]
