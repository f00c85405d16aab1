"""Creating, changing, listing and deleting."""

import pytest

from tests.support.servers import ok, refused

EACH_SERIES = {"by": [], "series": True}
SKETCH = "/v1/sketches/t"
DEFAULTS = {
    "kind": "quantile",
    "algorithm": "kll",
    "epsilon": 0.005,
    "delta": 0.01,
    "window": {"slot": "1m", "keep": "1h"},
    "expire_after": None,
    "labels": {"keep": None, "drop": None, "overflow": False},
    "export": {"quantiles": [0.5, 0.9, 0.99], "window": "5m", **EACH_SERIES},
}


def test_creating_twice(api):
    assert ok(api.put(SKETCH), 201) == {"name": "t", **DEFAULTS, "series": 0, "bytes": 0}
    ok(api.put(SKETCH, json=DEFAULTS))
    ok(api.put(SKETCH, content='{"window": {"slot": "60s"}}'))
    refused(api.put(SKETCH, json={"epsilon": 0.01}), 409, "config_conflict", "epsilon")


def test_defaults_follow_the_other_fields(api):
    assert api.create("a", kind="counter")["algorithm"] == "morris"
    exact = api.create("b", algorithm="exact")
    assert (exact["kind"], exact["export"], "epsilon" in exact) == ("counter", {"window": "5m", **EACH_SERIES}, False)
    assert api.create("c", window={"keep": "2m"})["export"]["window"] == "2m"
    assert api.create("d", window=None)["export"]["window"] is None
    assert api.create("e", window={"slot": "90m", "keep": "1w"})["window"] == {"slot": "1h30m", "keep": "7d"}


def test_a_configuration_is_refused_by_the_name_of_its_fault(api):
    for config, code, word in [
        ({"epsilom": 0.1}, "invalid", "epsilom"),
        ({"window": {"size": "1m"}}, "invalid", "window.size"),
        ({"epsilon": "0.1"}, "invalid", "epsilon"),
        ({"epsilon": None}, "invalid", "epsilon"),
        ({"algorithm": ""}, "invalid", "kll"),
        ({"algorithm": "t-digest"}, "invalid", "kll"),
        ({"algorithm": "kll", "kind": "counter"}, "invalid", "kind"),
        ({"algorithm": "exact", "epsilon": 0.1}, "unsupported", "epsilon"),
        ({"kind": "counter", "export": {"quantiles": [0.5]}}, "unsupported", "export.quantiles"),
        ({"window": {"slot": "1s", "keep": "1h"}}, "invalid", "1,440"),
        ({"window": {"slot": "1h", "keep": "1m"}}, "invalid", "window.keep"),
        ({"window": {"slot": "0s"}}, "invalid", "window.slot"),
        ({"window": None, "export": {"window": "5m"}}, "unsupported", "export.window"),
        ({"export": {"window": "2h"}}, "invalid", "export.window"),
        ({"export": {"quantiles": [0.5, 2]}}, "invalid", "export.quantiles[1]"),
        ({"expire_after": "1.5h"}, "invalid", "expire_after"),
        ([], "invalid", "object"),
    ]:
        refused(api.put(SKETCH, json=config), 422, code, word)
    refused(api.get(SKETCH), 404, "unknown_sketch")


@pytest.mark.parametrize("name", ["9lives", "a%20b", "a%0A", "x" * 201, "%7Ba%7D"], ids=lambda name: name[:7])
def test_bad_names(api, name):
    refused(api.put(f"/v1/sketches/{name}"), 422, "invalid", "name")
    refused(api.push(name, [1]), 422, "invalid", "name")


def test_a_change_keeps_the_data_and_the_other_fields(api):
    ok(api.push("t", [1, 2, 3]))
    changed = ok(api.patch(SKETCH, json={"export": {"quantiles": [0.75]}, "expire_after": "1d"}))
    assert (changed["export"], changed["expire_after"]) == ({"quantiles": [0.75], "window": "5m", **EACH_SERIES}, "1d")
    changed = ok(api.patch(SKETCH, json={"window": {"keep": "2m"}}))
    assert (changed["export"], changed["expire_after"]) == ({"quantiles": [0.75], "window": "2m", **EACH_SERIES}, "1d")
    assert ok(api.patch(SKETCH, json={"expire_after": None}))["expire_after"] is None
    ok(api.push("t", [4]))
    assert api.count("t") == 4
    for change, word in [({"epsilon": 0.1}, "epsilon"), ({"window": {"keep": "1h", "slot": "1s"}}, "window.slot")]:
        refused(api.patch(SKETCH, json=change), 422, "invalid", word)
    refused(api.patch("/v1/sketches/none", json={}), 404, "unknown_sketch")


def test_an_expired_series_does_not_return_when_expiry_is_lifted(api, clock):
    api.create("t", expire_after="1m")
    ok(api.push("t", [1]))
    clock.advance(61)
    assert ok(api.patch(SKETCH, json={"expire_after": None}))["series"] == 0


def test_an_expired_series_makes_room_and_starts_again(serve, clock):
    api = serve(max_series=1)
    api.create("t", expire_after="1m")
    for host in "aab":
        ok(api.push("t", [1], labels={"host": host}))
        assert api.count("t") == 1
        clock.advance(60)


def test_listing_in_pages(api):
    for name in ["b2", "a", "b1", "b3", "c"]:
        api.create(name)
    first = ok(api.get("/v1/sketches", params={"prefix": "b", "limit": 2}))
    second = ok(api.get("/v1/sketches", params={"prefix": "b", "limit": 2, "cursor": first["next"]}))
    assert [[one["name"] for one in page["sketches"]] for page in (first, second)] == [["b1", "b2"], ["b3"]]
    assert second["next"] is None


def test_bytes_follow_the_state(api):
    ok(api.push("t", range(1000)))
    assert 8000 < api.describe("t")["bytes"] < 8200


def test_a_typing_mistake_cannot_widen_a_delete(api):
    ok(api.push("t", [1], labels={"host": "a"}))
    for query in ["labels=host=a", "label=host=", "label=host", "label=", "label", "host=a"]:
        refused(api.delete(f"{SKETCH}?{query}"), 422, "invalid")
    assert api.delete(f"{SKETCH}?label=host=b").status_code == 204
    assert api.count("t") == 1


def test_a_deleted_name_can_be_used_for_another_kind(api):
    ok(api.push("t", [1], key="k"))
    assert api.delete(SKETCH).status_code == 204
    refused(api.delete(SKETCH), 404, "unknown_sketch")
    assert ok(api.get("/v1/sketches"))["sketches"] == []
    assert ok(api.add("t", 3, key="k"))["duplicate"] is False
    assert api.count("t") == 3


def test_the_cap_on_sketches(serve):
    api = serve(max_sketches=1)
    ok(api.push("a", [1]))
    refused(api.push("b", [1]), 422, "sketch_limit")
    refused(api.put("/v1/sketches/b"), 422, "sketch_limit")
    ok(api.put("/v1/sketches/a"))
    api.delete("/v1/sketches/a")
    ok(api.push("b", [1]))


def test_no_auto_create(serve):
    api = serve(no_auto_create=True)
    api.create("known")
    refused(api.push("t", [1]), 404, "unknown_sketch")
    refused(api.ingest({"name": "known", "values": [1]}, {"name": "t", "by": 1}), 404, "unknown_sketch")
    assert api.count("known") == 0
