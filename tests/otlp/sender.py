"""A service with OpenTelemetry's SDK and no setting of its own. It reads its spans as JSON: [name, microseconds]."""

import json
import sys

from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

tracing = TracerProvider()
tracing.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
metering = MeterProvider([PeriodicExportingMetricReader(OTLPMetricExporter())])
tracer, meter = tracing.get_tracer("test"), metering.get_meter("test")
durations, calls = meter.create_histogram("rpc", "ms"), meter.create_counter("calls")

end = int(sys.argv[1])
for number, (name, microseconds) in enumerate(json.load(sys.stdin), 1):
    tracer.start_span(name, start_time=end - 1000 * microseconds).end(end)
    durations.record(microseconds / 1000, {"rpc.method": name})
    calls.add(1)
    if number % 2000 == 0:  # The SDK drops the spans that its queue has no room for.
        tracing.force_flush()
        metering.force_flush()
tracing.shutdown()
metering.shutdown()
