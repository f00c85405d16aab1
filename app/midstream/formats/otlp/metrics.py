"""Data points to increments and bucket counts. What could be stored only by guessing is rejected."""

import re

from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.metrics.v1.metrics_pb2 import (
    AGGREGATION_TEMPORALITY_DELTA,
    DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK,
    ExponentialHistogramDataPoint,
    Metric,
    NumberDataPoint,
)

from midstream.formats.otlp.attributes import Labeller, Tags, tags_of
from midstream.formats.otlp.items import NANOSECONDS_A_MS, Items
from midstream.formats.statsd_names import sketch_name
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.writes import pack
from midstream.sketches.base import MAX_INCREMENT, Kind
from midstream.sketches.binned import Point, Side

_TO_DELTA = "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE=delta"
_TO_EXPONENTIAL = "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION=base2_exponential_bucket_histogram"
_TO_DROP = "drop it with a View or a collector's filter processor"


def read_metrics(request: ExportMetricsServiceRequest, labeller: Labeller, items: Items) -> None:
    items.expect_groups(len(request.resource_metrics))
    for resource in request.resource_metrics:
        items.expect_groups(len(resource.scope_metrics))
        of_resource = labeller.of_resource(resource.resource)
        for scope in resource.scope_metrics:
            items.expect_groups(len(scope.metrics))
            for metric in scope.metrics:
                _read_metric(metric, of_resource, labeller, items)


def _read_metric(metric: Metric, of_resource: Tags, labeller: Labeller, items: Items) -> None:
    if not (form := metric.WhichOneof("data")):
        return
    points, name, sent = getattr(metric, form).data_points, None, f"metric {quote(metric.name)}"
    try:
        name = _sketch_of(metric.name, metric.unit)
        _check_form(metric, form)
    except Refusal as refusal:
        items.reject(refusal, name, sent, len(points))
        return
    binned = form != "sum"
    kind: Kind = "quantile" if binned else "counter"
    items.expect_items(len(points))
    for point in points:
        if point.flags & DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK:
            continue
        items.expect_values(len(point.positive.bucket_counts) + len(point.negative.bucket_counts) if binned else 1)
        try:
            if not (numbers := _buckets(point) if binned else _increment(point)):
                continue
            if not point.time_unix_nano:
                raise invalid("a point has no time, so a resend could not be told from a new one; set time_unix_nano")
            labels = labeller.labels(of_resource + tags_of(point.attributes))
            items.add(name, kind, labels, numbers, point.time_unix_nano // NANOSECONDS_A_MS, binned=binned)
        except Refusal as refusal:
            items.reject(refusal, name, sent)


def _sketch_of(name: str, unit: str) -> str:
    # The unit must be a word of its own to be the name's end: `requests` does not say that it is in `s`.
    is_said = name == unit or name.endswith((f"_{unit}", f".{unit}", f"-{unit}"))
    is_none = unit in ("", "1") or re.fullmatch(r"\{[^{}]*\}", unit)
    try:
        if name:
            whole = name if is_said or is_none else f"{name}_{unit}"
            # Text that could not be read counts as foreign letters, or all names of one length would share a sketch.
            return sketch_name(whole.replace("?", "é").replace("\ufffd", "é"))
    except Refusal:
        pass
    raise invalid("with its unit, a name must be 1 to 200 characters long and in ASCII letters; rename it with a View")


def _check_form(metric: Metric, form: str) -> None:
    if form == "gauge" or (form == "sum" and not metric.sum.is_monotonic):
        raise _unsupported(f"it is a gauge or a sum that can fall, and Midstream keeps neither; {_TO_DROP}")
    if form == "summary":
        raise _unsupported(f"a summary's quantiles cannot be merged; record an exponential histogram, or {_TO_DROP}")
    is_delta = getattr(metric, form).aggregation_temporality == AGGREGATION_TEMPORALITY_DELTA
    if form == "histogram":
        raise _unsupported(
            f"its explicit buckets give no relative bound; set {_TO_EXPONENTIAL}, or add a View with that aggregation"
            + ("" if is_delta else f". Also set {_TO_DELTA}")
        )
    if not is_delta:
        raise _unsupported(f"it is not a delta; set {_TO_DELTA}, or use a collector's cumulativetodelta processor")


def _increment(point: NumberDataPoint) -> bytes:
    field = point.WhichOneof("value")
    by = getattr(point, field) if field else "missing"
    if isinstance(by, str) or not 0 <= by <= MAX_INCREMENT or by % 1:
        raise invalid(
            f"a point's value is {by}, and a counter takes whole numbers from 0 to 2^63 - 1; "
            "count in a smaller unit, or use scale_metric in a collector's transform processor"
        )
    return pack("Q", [int(by)])


def _buckets(point: ExponentialHistogramDataPoint) -> bytes:
    if point.scale < 0 and point.count > point.zero_count:
        raise invalid(
            f"a point's scale is {point.scale}, and the least is 0; "
            "allow more buckets, with the max_size of the exponential aggregation in a View"
        )
    negative, positive = (Side(side.offset, side.bucket_counts[:]) for side in (point.negative, point.positive))
    stated = Point(point.scale, point.count, negative, point.zero_count, positive, point.zero_threshold)
    stated.total = point.sum if point.HasField("sum") else None
    stated.minimum = point.min if point.HasField("min") else None
    stated.maximum = point.max if point.HasField("max") else None
    try:
        return stated.record()
    except ValueError as error:
        raise invalid(f"a point is impossible: {error}. Correct its sender, or {_TO_DROP}") from None


def _unsupported(detail: str) -> Refusal:
    return Refusal("unsupported_type", detail)
