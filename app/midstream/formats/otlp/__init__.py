"""OpenTelemetry's protocol, OTLP: its requests to blocks."""
