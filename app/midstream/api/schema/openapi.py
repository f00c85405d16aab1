"""The OpenAPI document: FastAPI's routes, and the write routes that it does not serve."""

import json
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from midstream.api.access import roles_for
from midstream.api.routes import writes
from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import (
    COMMON,
    ENCODED_EXAMPLE,
    OF_A_BODY,
    Schema,
    json_content,
    problems,
    reply,
    text_content,
    values_body,
)
from midstream.api.schema.otlp import otlp_operations

_MODELS: list[type[BaseModel]] = [
    *(
        inputs.ConfigBody,
        inputs.ChangeBody,
        inputs.ValuesBody,
        inputs.IncrementBody,
        inputs.IngestBody,
        inputs.BareValues,
    ),
    *(
        outputs.Problem,
        outputs.Status,
        outputs.Accepted,
        outputs.AcceptedValues,
        outputs.Ingested,
        outputs.SketchPage,
        outputs.LabelNames,
        outputs.Refusals,
        outputs.Uploaded,
    ),
    *(
        outputs.Median,
        outputs.Quantiles,
        outputs.Rank,
        outputs.Count,
        outputs.History,
        outputs.Histogram,
        outputs.PostedMedian,
        outputs.Plans,
    ),
]

_NAME = {"name": "name", "in": "path", "required": True, "schema": {"type": "string", **inputs.NAME_SCHEMA}}
_LABEL = {
    "name": "label",
    "in": "query",
    "description": "`name=value`, added to the labels in the body.",
    "schema": {"type": "array", "items": {"type": "string", **inputs.LABEL_SCHEMA}},
}
_TEXT = [
    {"name": name, "in": "query", "description": field["description"], "schema": field["anyOf"][0]}
    for name, field in inputs.TextParameters.model_json_schema()["properties"].items()
]
_TIME = {
    "name": "time",
    "in": "query",
    "description": "When all of it was measured: RFC 3339 text, or Unix seconds.",
    "schema": {"type": "string"},
}
_AGE = {
    "name": "Midstream-Age",
    "in": "header",
    "description": "Writes without a `time` were made so many seconds ago. It may differ in a retry.",
    "schema": {"type": "number", "minimum": 0},
}
_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat within 10 minutes stores nothing, and gets the first reply.",
    "schema": {"type": "string", "minLength": 1},
}


def _write(summary: str, meaning: str, parameters: list[Schema], body: Schema, model: type[BaseModel]) -> Schema:
    stored = reply("It is in the store.", model, {"accepted": 2, "duplicate": False})
    return {
        "tags": ["Writing"],
        "operationId": summary.lower().replace(" ", "_"),
        "summary": summary,
        "description": meaning,
        "parameters": [*parameters, _TIME, _AGE, _KEY],
        "requestBody": body,
        "responses": {"200": stored, **problems(*COMMON, *OF_A_BODY, 404, 409, 507)},
    }


def _write_operations() -> dict[str, Schema]:
    items = {"items": [{"name": "checkout_ms", "values": [12.5]}, {"name": "logins", "by": 500}]}
    return {
        writes.VALUES: _write(
            "Add values",
            "Adds measurements to a quantile sketch. One bad value, and none is stored.",
            [_NAME, _LABEL, *_TEXT],
            values_body(inputs.ValuesBody, {"values": [12.5, 9], "labels": {"route": "/pay"}}),
            outputs.AcceptedValues,
        ),
        writes.INCREMENTS: _write(
            "Add events",
            "Adds to a counter.",
            [_NAME | {"example": "logins"}, _LABEL],
            {"content": json_content(inputs.IncrementBody, {"by": 500, "labels": {"region": "eu"}})},
            outputs.Accepted,
        ),
        writes.INGEST: _write(
            "Ingest",
            "Writes to many sketches and series. It is checked as a whole, and then atomic for each sketch.",
            [_LABEL],
            {"required": True, "content": json_content(inputs.IngestBody, items)},
            outputs.Ingested,
        ),
        writes.STATSD: _write(
            "Add StatsD lines",
            "Each line is judged alone. In `rejected`, `index` counts lines from 0.",
            [],
            {"required": True, "content": text_content("text/plain", "checkout_ms:12.5|ms|#route:/pay\nlogins:1|c\n")},
            outputs.Ingested,
        ),
    }


def build_schema(app: FastAPI) -> Schema:
    schema = get_openapi(
        title="Midstream",
        version=version("midstream"),
        description="Fleet-wide medians and counts, each with a proven error bound. Any body may be gzipped.",
        routes=app.routes,
    )
    posts = _write_operations() | otlp_operations()
    schema["paths"] = {path: {"post": post} for path, post in posts.items()} | schema["paths"]
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            _correct(operation)
            if roles := roles_for(method.upper(), path, is_write=operation["tags"] == ["Writing"]):
                operation["security"] = [{}, {"token": []}]
                operation["responses"] = dict(sorted((problems(401, 403) | operation["responses"]).items()))
                needs = f"Once tokens are set, it needs the {' or '.join(roles)} token."
                operation["description"] = f"{operation.get('description', '')} {needs}".strip()
    _, models = models_json_schema(
        [(model, "validation") for model in _MODELS], ref_template="#/components/schemas/{model}"
    )
    schema["components"] = {
        "schemas": models["$defs"],
        "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
    }
    return schema


def _correct(operation: Schema) -> None:
    """Remove what FastAPI assumes and is not so here: its own 422 body, and null in a query. Decode examples."""
    operation["responses"].get("422", {}).get("content", {}).pop("application/json", None)
    for parameter in operation.get("parameters", []):
        if choices := parameter["schema"].pop("anyOf", None):
            parameter["schema"] |= choices[0]
    for message in [operation.get("requestBody", {}), *operation["responses"].values()]:
        for content in message.get("content", {}).values():
            if ENCODED_EXAMPLE in content:
                content["example"] = json.loads(content.pop(ENCODED_EXAMPLE))
