"""The same bytes, read otherwise than on the first try."""

import pytest

from tests.otlp.test_protocol import failed
from tests.support.otlp import NOW, counter, export, histogram, metrics, point, send, span, stored, traces
from tests.support.servers import ok

# It is too far ahead at first, and not 20 seconds later.
CROSSING = point([3], timeUnixNano=NOW + (3600 + 10) * 10**9)


@pytest.mark.parametrize("others", [[], [counter("c", {"asInt": 1})]], ids=["one sketch", "two"])
def test_a_resend_with_a_point_that_is_no_longer_ahead_is_a_repeat(api, clock, others):
    batch = metrics(histogram("t", point([1]), CROSSING), *others)
    assert export(api, batch)[0] == 1
    clock.advance(20)
    stored(api, batch)
    assert api.count("t") == 1
    assert f"midstream_accepted_values_total {1 + len(others)}.0" in api.get("/metrics/service").text


def test_it_stores_what_a_partly_stored_first_try_did_not(serve, clock):
    api = serve(max_keys=1)
    clock.advance(-590)
    stored(api, metrics(histogram("full", point([1]))))
    clock.advance(590)
    batch = metrics(histogram("t", point([1]), CROSSING), histogram("full", point([2])))
    failed(send(api, batch), 503, "--max-keys")
    clock.advance(20)
    stored(api, batch)
    assert (api.count("t"), api.count("full")) == (1, 2)
    # Neither reply could tell of the point that was left out.
    listed = ok(api.get("/v1/refusals"))["refusals"]
    assert [(one["sketch"], one["count"]) for one in listed if "clock" in one["detail"]] == [("t", 1)]


def test_a_resend_that_gets_other_labels_is_a_repeat(api, monkeypatch):
    stored(api, traces(span(1, kind=2)))
    monkeypatch.setattr("midstream.formats.otlp.attributes.Labeller.labels", lambda *_: b'{"zone":"a"}')
    stored(api, traces(span(1, kind=2)))
    assert api.count("span_ms") == 1
