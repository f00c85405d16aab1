"""The operations of OTLP/HTTP. Their messages are OpenTelemetry's, so only the outer fields are described."""

from midstream.api.media import JSON
from midstream.api.routes.otlp import METRICS, PROTOBUF, TRACES
from midstream.api.schema.describing import Schema

_ERRORS = {
    400: "The request cannot be read.",
    401: "Tokens are set, and none that is known was sent.",
    403: "The token does not allow this, or another site's page asked.",
    413: "The request passes a limit on size.",
    415: "The type or encoding is not taken.",
    500: "Stored state is damaged. Input never causes this.",
    503: "The store is away, busy or full. Send the same bytes again after `Retry-After`.",
}
_TIMES = {"startTimeUnixNano": "1797760800000000000", "endTimeUnixNano": "1797760800012500000"}
_POINT = {"timeUnixNano": _TIMES["endTimeUnixNano"], "asInt": "3"}
_SUM = {"name": "logins", "sum": {"aggregationTemporality": 1, "isMonotonic": True, "dataPoints": [_POINT]}}
_RESOURCE = {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}


def otlp_operations() -> dict[str, Schema]:
    spans = {"resource": _RESOURCE, "scopeSpans": [{"spans": [{"name": "GET /pay", "kind": 2, **_TIMES}]}]}
    metrics = {"resource": _RESOURCE, "scopeMetrics": [{"metrics": [_SUM]}]}
    return {
        TRACES: _export("spans", "Each span's duration goes to `span_ms`.", "resourceSpans", spans),
        METRICS: _export(
            "metrics", "Takes delta exponential histograms and delta monotonic sums.", "resourceMetrics", metrics
        ),
    }


def _export(signal: str, meaning: str, field: str, resource: Schema) -> Schema:
    status = _content("message", {"type": "string"}, {"message": "unauthorized: there is no token"})
    errors: Schema = {str(code): {"description": text, "content": status} for code, text in _ERRORS.items()}
    errors["503"]["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    stored = {
        "description": "It is in the store, but for what `partialSuccess` counts and explains.",
        "content": _content("partialSuccess", {"type": "object"}, {}),
    }
    return {
        "tags": ["Writing"],
        "operationId": f"export_{signal}",
        "summary": f"Add OpenTelemetry {signal}",
        "description": f"OTLP/HTTP. {meaning} The same bytes count once in 10 minutes. Errors are `google.rpc.Status`.",
        "requestBody": {
            "content": _content(field, {"type": "array", "items": {"type": "object"}}, {field: [resource]})
        },
        "responses": {"200": stored, **errors},
    }


def _content(field: str, schema: Schema, example: Schema) -> Schema:
    return {
        JSON: {"schema": {"type": "object", "properties": {field: schema}}, "example": example},
        PROTOBUF: {"schema": {"type": "string", "format": "binary"}},
    }
