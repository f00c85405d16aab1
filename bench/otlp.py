"""How many OpenTelemetry spans a server stores for each second of its processor time."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from bench.connection import Connection
from bench.load import CONNECTIONS
from bench.options import Options
from bench.processor import Meter
from bench.rig import Rig, latencies
from bench.rows import Row, expect, medians
from tests.support import otlp
from tests.support.servers import Process, Replica

_SPANS, _ATTRIBUTES, _NAMES = 512, 10, 40
_BATCHES_A_SECOND = 200
_PARSING = "protobuf, parsing alone"


def _batch(rng: np.random.Generator) -> ExportTraceServiceRequest:
    """Five seconds of a service, which is how long an SDK waits to fill a batch."""
    ends, spans = time.time_ns() - rng.integers(5 * 10**9, size=_SPANS), []
    for ms, end in zip(latencies(rng, _SPANS).tolist(), ends.tolist(), strict=True):
        own = {f"http.attribute.{n}": f"value-{rng.integers(1000)}" if n % 3 else n for n in range(_ATTRIBUTES)}
        spans.append(otlp.span(ms, f"GET /route/{rng.integers(_NAMES)}", end, kind=2, attributes=otlp.attributes(own)))
    request = ExportTraceServiceRequest.FromString(otlp.encoded(otlp.traces(*spans)))
    for span in request.resource_spans[0].scope_spans[0].spans:
        span.trace_id, span.span_id, span.parent_span_id = rng.bytes(16), rng.bytes(8), rng.bytes(8)
    return request


def _bodies(rng: np.random.Generator, count: int) -> list[bytes]:
    """All different, or the server would take them for resends."""
    batches, bodies = [_batch(rng) for _ in range(10)], []
    for number in range(count):
        (batch := batches[number % len(batches)]).resource_spans[0].scope_spans[0].spans[0].span_id = rng.bytes(8)
        bodies.append(batch.SerializeToString())
    return bodies


def _stored_rate(bodies: list[bytes], server: Replica, *others: Process) -> Callable[[], float]:
    def send(some: list[bytes]) -> None:
        with Connection(server.port) as connection:
            for body in some:
                connection.post("/v1/traces", body, otlp.PROTOBUF)

    def measure() -> float:
        server.api.delete("/v1/sketches/span_ms")
        meter = Meter(server, *others)
        with ThreadPoolExecutor(CONNECTIONS) as senders:
            list(senders.map(send, [bodies[start::CONNECTIONS] for start in range(CONNECTIONS)]))
        # The count comes with a median, which cannot be given before every write is folded.
        expect("Midstream's count", server.api.ask("span_ms")["count"], _SPANS * len(bodies))
        return _SPANS * len(bodies) / sum(meter.seconds())

    return measure


def _parsed_rate(bodies: list[bytes]) -> float:
    started = time.process_time()
    for body in bodies:
        ExportTraceServiceRequest.FromString(body)
    return _SPANS * len(bodies) / (time.process_time() - started)


def measure(options: Options) -> Iterator[Row]:
    bodies = _bodies(np.random.default_rng(0), _BATCHES_A_SECOND * options.seconds)
    with Rig() as rig:
        redis = rig.redis()
        rate = medians(
            options.rounds,
            {
                "memory": _stored_rate(bodies, rig.midstream()),
                "Redis": _stored_rate(bodies, rig.midstream("--redis", redis.url), redis),
                _PARSING: lambda: _parsed_rate(bodies),
            },
        )
    for store, target in (("memory", 0.25), ("Redis", None)):
        work = f"OTLP, {_SPANS} spans of {_ATTRIBUTES} attributes, {store}"
        yield Row(work, "k spans/s", rate[store] / 1e3, _PARSING, rate[_PARSING] / 1e3, target, is_rate=True)
