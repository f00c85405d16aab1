"""Text that is no Unicode, and numbers beyond 64 bits, spoil nothing else in their batch."""

import pytest

from tests.otlp.test_protocol import failed
from tests.support.otlp import JSON, PROTOBUF, attributes, counter, encoded, export, metrics, post, span, stored, traces
from tests.support.servers import ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

# An encoding, what takes the place of "@" in it, and what that is read as.
ODD = pytest.mark.parametrize(
    ("media", "odd", "read"), [(PROTOBUF, b"\xe9", "?"), (JSON, b"\xe9", "?"), (JSON, rb"\ud83d", "\ufffd")]
)


def spoiled(document, media, odd):
    return encoded(document, media).replace(b"@@", odd * 2)


def counts(api, name, by):
    return {one["labels"].get(by): one["count"] for one in api.ask(name, "count", by=by)["groups"]}


@ODD
@pytest.mark.parametrize(("names", "chosen"), [(1, ""), (50, ""), (1, "route")])
def test_bad_text_that_is_not_kept_does_not_matter(serve, media, odd, read, names, chosen):
    api = serve(otlp_attributes=chosen)
    bad = span(1, attributes=attributes({"sql": ["caf@@"], "@@": 1}), status={"message": "@@"})
    batch = traces(bad, *[span(1, f"op{n % names}") for n in range(99)])
    assert post(api, "traces", spoiled(batch, media, odd), media).status_code == 200
    assert api.count("span_ms") == 100


@ODD
def test_bad_text_that_is_kept_is_marked(api, media, odd, read):
    assert post(api, "traces", spoiled(traces(span(1, "é😀@@x"), span(1)), media, odd), media).status_code == 200
    assert counts(api, "span_ms", "span_name") == {f"é😀{read * 2}x": 1, "pay": 1}
    api.create("c", algorithm="exact")
    # 233 is the byte that is bad in text.
    batch = metrics(counter("c", {"asInt": 233, "attributes": attributes({"path": "caf@@"})}, {"asInt": 1}))
    assert post(api, "metrics", spoiled(batch, media, odd), media).status_code == 200
    assert counts(api, "c", "path") == {f"caf{read * 2}": 233, None: 1}


@ODD
def test_a_name_of_which_nothing_is_left_joins_no_other(api, media, odd, read):
    batch = metrics(*[counter(name, {"asInt": 1}) for name in ("app.@@", "caf@@")])
    assert b"rename it" in post(api, "metrics", spoiled(batch, media, odd), media).content
    assert [one["name"] for one in ok(api.get("/v1/sketches"))["sketches"]] == ["caf__"]


def test_bad_text_excuses_no_other_fault(api):
    body = spoiled(traces(span(1, "@@")), PROTOBUF, b"\xe9")
    failed(post(api, "traces", body[:-1]), 400, "unreadable")
    failed(post(api, "traces", b'{"resourceSpans":[\xe9]}', JSON), 400, "not JSON")


@pytest.mark.parametrize(
    ("number", "label"),
    [(2**63, str(2**63)), (str(-(2**63) - 1), str(-(2**63) - 1)), (1e21, "1e+21"), (10**400, str(10**400))],
    ids=["number", "text", "exponent", "beyond float64"],
)
def test_a_whole_number_beyond_int64_is_text_in_an_attribute_and_rejected_as_a_value(api, number, label):
    own = [{"key": "id", "value": {"intValue": number}}]
    stored(api, traces(span(1, attributes=own)), JSON)
    rejected, why = export(api, metrics(counter("c", {"asInt": 1, "attributes": own}, {"asInt": number})), JSON)
    assert (rejected, "2^63 - 1" in why, counts(api, "c", "id")) == (1, True, {label: 1})
