import json
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from tests.support.servers import ok
from tests.support.truth import TAILS, exact_quantile, read_trace

FOR_METRICS = {
    "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE": "delta",
    "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION": "base2_exponential_bucket_histogram",
}


def run_sender(api, clock, spans, **variables):
    # The SDK stamps its points by the real clock.
    clock.now = time.time_ns() // 10**6
    variables |= {"OTEL_EXPORTER_OTLP_ENDPOINT": api.url, "OTEL_SERVICE_NAME": "shop"}
    command = [sys.executable, Path(__file__).with_name("sender.py"), str(clock.now * 10**6)]
    done = subprocess.run(command, input=json.dumps(spans), env=variables, text=True, capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("source", ["made up", "rpc_spans.csv"])
def test_the_sdk_sends_a_trace_as_spans_and_as_a_histogram(serve, clock, rng, source):
    if source == "made up":
        spans = [(f"op{n % 3}", int(value)) for n, value in enumerate(rng.lognormal(7, 2, 2500))]
    else:
        spans = [(name, int(value)) for value, name in read_trace(source)]
    api = serve(tokens={"admin": "secret"})
    api.headers["Authorization"] = "Bearer secret"
    api.create("calls", algorithm="exact")
    others = {"OTEL_EXPORTER_OTLP_HEADERS": "Authorization=Bearer%20secret", "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip"}
    run_sender(api, clock, spans, **FOR_METRICS, **others)
    assert (api.count("calls"), ok(api.get("/v1/refusals"))["refusals"]) == (len(spans), [])
    truths = defaultdict(list)
    for name, microseconds in spans:
        truths[name].append(microseconds / 1000)
        truths[None].append(microseconds / 1000)
    for sketch, label, bound in (("span_ms", "span_name", "value_epsilon"), ("rpc_ms", "rpc_method", "epsilon")):
        whole = api.ask(sketch, "quantiles", q=[0, *TAILS, 1], by=label, label="service_name=shop", delta=1e-9)
        answers = {None: whole} | {group["labels"][label]: group for group in whole["groups"]}
        assert answers.keys() == truths.keys()
        for name, answer in answers.items():
            ordered, epsilon = np.sort(truths[name]), answer["guarantee"][bound]
            assert (answer["count"], epsilon < 0.05) == (len(ordered), True)
            for one in answer["quantiles"]:
                assert one["lower"] <= (truth := exact_quantile(ordered, one["q"])) <= one["upper"]
                assert abs(one["value"] - truth) <= epsilon * truth


@pytest.mark.parametrize("make_store", ["memory"], indirect=True)
def test_with_the_sdks_defaults_the_refusals_name_the_variables_to_set(api, clock):
    run_sender(api, clock, [("op", 1500)])
    assert api.ask("span_ms")["median"] == 1.5
    details = {one["sketch"]: one["detail"] for one in ok(api.get("/v1/refusals"))["refusals"]}
    assert details.keys() == {"rpc_ms", "calls"}
    assert all(f"{name}={value}" in details["rpc_ms"] for name, value in FOR_METRICS.items())
