"""OTLP requests, as JSON documents that can be sent in either encoding."""

import gzip
import json
import math
from collections import Counter
from fractions import Fraction

from google.protobuf import json_format
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2

from tests.support.servers import START

PROTOBUF, JSON = "application/x-protobuf", "application/json"
NOW = START * 10**6
DELTA, CUMULATIVE = 1, 2

_MESSAGES = {
    "traces": (trace_service_pb2.ExportTraceServiceRequest, trace_service_pb2.ExportTraceServiceResponse),
    "metrics": (metrics_service_pb2.ExportMetricsServiceRequest, metrics_service_pb2.ExportMetricsServiceResponse),
}
_VALUE_FIELDS = {str: "stringValue", bool: "boolValue", int: "intValue", float: "doubleValue"}


def _value(value):
    if isinstance(value, list):
        return {"arrayValue": {"values": list(map(_value, value))}}
    return {_VALUE_FIELDS[type(value)]: value}


def attributes(pairs):
    return [{"key": key, "value": _value(value)} for key, value in pairs.items()]


def span(ms, name="pay", end=NOW, **fields):
    return {"name": name, "startTimeUnixNano": str(end - round(ms * 10**6)), "endTimeUnixNano": str(end), **fields}


def traces(*spans, **of_resource):
    resource = {"attributes": attributes({"service.name": "shop", **of_resource})}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": list(spans)}]}]}


def metrics(*some, **of_resource):
    resource = {"attributes": attributes({"service.name": "shop", **of_resource})}
    return {"resourceMetrics": [{"resource": resource, "scopeMetrics": [{"metrics": list(some)}]}]}


def metric(name, form, *points, unit="", **fields):
    timed = [{"timeUnixNano": str(NOW), **point} for point in points]
    temporality = {} if form in ("gauge", "summary") else {"aggregationTemporality": DELTA}
    return {"name": name, "unit": unit, form: {"dataPoints": timed, **temporality, **fields}}


def counter(name, *points, **fields):
    return metric(name, "sum", *points, **{"isMonotonic": True} | fields)


def histogram(name, *points, **fields):
    return metric(name, "exponentialHistogram", *points, **fields)


def _index(size, scale):
    """By exact arithmetic, and not by the product's."""
    index, power = math.ceil(math.log2(size) * 2**scale) - 2, Fraction(size) ** 2**scale
    while Fraction(2) ** (index + 1) < power:
        index += 1
    return index


def point(values, scale=3, without=(), zero_threshold=0, **fields):
    """What an honest sender makes of the values."""
    values = list(map(float, values))
    made = {"scale": scale, "count": len(values), "sum": sum(values), "min": min(values), "max": max(values)}
    made |= {"zeroCount": sum(abs(value) <= zero_threshold for value in values), "zeroThreshold": zero_threshold}
    for side, sign in (("positive", 1), ("negative", -1)):
        if counts := Counter(_index(sign * value, scale) for value in values if sign * value > zero_threshold):
            made[side] = {
                "offset": min(counts),
                "bucketCounts": [counts[i] for i in range(min(counts), max(counts) + 1)],
            }
    return {name: value for name, value in made.items() if name not in without} | fields


def signal_of(document):
    return "traces" if "resourceSpans" in document else "metrics"


def encoded(document, media=PROTOBUF):
    if media == JSON:
        return json.dumps(document).encode()
    return json_format.ParseDict(document, _MESSAGES[signal_of(document)][0]()).SerializeToString()


def post(api, signal, body, media=PROTOBUF, gzipped=False, **headers):
    headers |= {"Content-Type": media} | ({"Content-Encoding": "gzip"} if gzipped else {})
    return api.post(f"/v1/{signal}", content=gzip.compress(body, 1) if gzipped else body, headers=headers)


def send(api, document, media=PROTOBUF, **options):
    return post(api, signal_of(document), encoded(document, media), media, **options)


def export(api, document, media=PROTOBUF, **options):
    """How many spans or points a 200 says were rejected, and why."""
    response, reply = send(api, document, media, **options), _MESSAGES[signal_of(document)][1]()
    assert (response.status_code, response.headers["content-type"]) == (200, media), response.content
    json_format.Parse(response.content, reply) if media == JSON else reply.ParseFromString(response.content)
    partial = reply.partial_success
    rejected = partial.rejected_spans if "resourceSpans" in document else partial.rejected_data_points
    assert reply.HasField("partial_success") == bool(rejected) == bool(partial.error_message)
    return rejected, partial.error_message


def stored(api, document, media=PROTOBUF, **options):
    assert export(api, document, media, **options) == (0, "")
