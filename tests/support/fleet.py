"""Traffic for many thin series, and a plain model of what a sketch must answer to it."""

from typing import NamedTuple

import numpy as np

from tests.support.servers import ok
from tests.support.truth import assert_within_bounds

MINUTE = 60_000


def fleet_items(rng, host, routes=100, values=5, counter=False, name="t"):
    """One host's request."""
    return [
        {"name": name, "labels": {"host": f"h{host}", "route": f"/{route}"}}
        | ({"by": values} if counter else {"values": rng.lognormal(3, 1, values).round(3).tolist()})
        for route in range(routes)
    ]


class Write(NamedTuple):
    time: int
    # Each as often as its weight. For a counter, a 0 for each event.
    values: list
    # Its own time, where `time` is that of its arrival.
    made: int


class Model:
    """Sends requests at random to any of `apis`, keeps every write in a list, and compares the answers."""

    def __init__(self, apis, clock, config, max_series):
        self._apis, self._clock, self._max_series = apis, clock, max_series
        self._counter, self._windowed = config.get("algorithm") == "exact", "window" not in config
        self._expire_after = 4 * MINUTE
        self._series = {}
        self._last = None
        apis[0].create("t", **{"window": {"keep": "3m"}, "expire_after": "4m"} | config)

    def wander(self, rng, steps):
        self._rng = rng
        actions = [self._write] * 8 + [
            self._repeat,
            self._delete,
            self._change,
            self._maintain,
            self._wait,
            self._check,
        ]
        for step in range(steps):
            actions[rng.integers(len(actions))](self._apis[rng.integers(len(self._apis))], step)
        for api in self._apis:
            self._check(api, steps)

    def _write(self, api, step):
        rng, items, rejected = self._rng, [], []
        now, timed, age = self._clock.now, rng.random() < 0.4, int(rng.choice([0, 0, 50, 400]))
        for index in range(rng.choice([1, 5, 120])):
            labels = str(rng.integers(12)), str(rng.integers(20))
            item = {"name": "t", "labels": dict(zip(("host", "route"), labels, strict=True))}
            if self._counter:
                item["by"] = int(rng.integers(5))
                values = [0] * item["by"]
            else:
                length = 45_000 if rng.random() < 0.0015 else rng.integers(5)
                values = item["values"] = rng.integers(1000, size=length).tolist()
                if rng.random() < 0.02:
                    item["weights"] = rng.integers(1, 4, length).tolist()
                    values = np.repeat(values, item["weights"]).tolist() if length else []
            made = now - 1000 * age
            if timed and rng.random() < 0.8:
                made = now + int(rng.integers(-6 * MINUTE, MINUTE))
                item["time"] = made / 1000
            items.append(item)
            if not values and not self._counter:
                continue
            if labels in self._series or len(self._series) < self._max_series:
                self._series.setdefault(labels, []).append(Write(now, values, min(made, now)))
            else:
                rejected.append(index)
        reply = ok(api.ingest(*items, key=str(step), age=age))
        assert [one["index"] for one in reply.get("rejected", [])] == rejected
        self._last = items, str(step), reply, self._clock.now

    def _repeat(self, api, _):
        if self._last and self._clock.now - self._last[3] <= 10 * MINUTE:
            items, key, reply, _ = self._last
            assert ok(api.ingest(*items, key=key)) == reply | {"duplicate": True}

    def _delete(self, api, _):
        host = str(self._rng.integers(12))
        assert api.delete(f"/v1/sketches/t?label=host={host}").status_code == 204
        self._series = {labels: writes for labels, writes in self._series.items() if labels[0] != host}

    def _change(self, api, _):
        minutes = int(self._rng.choice([2, 4, 60]))
        ok(api.patch("/v1/sketches/t", json={"expire_after": f"{minutes}m"}))
        self._expire_after = minutes * MINUTE
        self._expire()

    def _maintain(self, api, _):
        api.maintain()

    def _wait(self, api, _):
        self._clock.advance(self._rng.choice([1, 40, 130]))
        self._expire()
        if self._rng.random() < 0.7:
            api.maintain()

    def _expire(self):
        limit = self._clock.now - self._expire_after
        self._series = {labels: writes for labels, writes in self._series.items() if writes[-1].time > limit}

    def _check(self, api, _):
        assert api.describe("t")["series"] == len(self._series)
        names = {one["name"]: one["values"] for one in api.ask("t", "labels")["labels"]}
        assert names.get("route", 0) == len({route for _, route in self._series})
        route, start = str(self._rng.integers(20)), (self._clock.now - 2 * MINUTE) // MINUTE * MINUTE
        for picking in ({}, {"label": f"route={route}"}):
            for window, since in [({}, 0), *[({"window": "2m"}, start)] * self._windowed]:
                expected = {
                    labels: [value for write in writes if write.made >= since for value in write.values]
                    for labels, writes in self._series.items()
                    if not picking or labels[1] == route
                }
                self._compare(api, expected, picking | window)

    def _compare(self, api, expected, parameters):
        question = "count" if self._counter else "quantiles"
        groups = api.ask("t", question, by=["host", "route"], delta=1e-9, **parameters)["groups"]
        found = {(group["labels"]["host"], group["labels"]["route"]): group for group in groups}
        assert {labels: group["count"] for labels, group in found.items()} == {
            labels: len(values) for labels, values in expected.items()
        }
        for labels, values in expected.items():
            if values and not self._counter:
                assert_within_bounds(found[labels], values)
