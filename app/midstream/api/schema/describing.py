"""Pieces of an OpenAPI operation, so that each route can say briefly what it takes and gives."""

import json
from typing import Any

from pydantic import BaseModel

from midstream.api.media import BINARY
from midstream.api.problems import MEDIA_TYPE, problem_fields
from midstream.model.errors import Refusal

Schema = dict[str, Any]

ENCODED_EXAMPLE = "x-example"

_PROBLEMS = {
    400: ("The request cannot be read.", "unreadable", "the query is not UTF-8; percent-encode its text as UTF-8"),
    401: ("Tokens are set, and none that is known was sent.", "unauthorized", "there is no token"),
    403: ("The token does not allow this, or another site's page asked.", "forbidden", "this is the read token"),
    404: ("There is no such sketch.", "unknown_sketch", "there is no sketch named checkout_ms"),
    406: ("`Accept` does not name the route's format.", "not_acceptable", "native histograms need protobuf"),
    409: ("It conflicts with the sketch as it is.", "wrong_kind", "logins is a counter"),
    413: ("The request passes a limit on size.", "too_large", "the body is larger than 33,554,432 bytes"),
    415: ("The type or encoding is not taken.", "unsupported_media", "Content-Encoding is 'br'; use gzip or none"),
    422: ("Something is invalid, or past a cap.", "invalid", "values[17] is null; send numbers only"),
    500: ("Stored state is damaged. Input never causes this.", "damaged", "checkout_ms is damaged"),
    503: ("The store is away or busy. Retry after `Retry-After`.", "store_unavailable", "the store does not answer"),
    507: ("The memory store is full.", "memory_limit", "the store's 2,147,483,648 bytes are full"),
}

# What any route that touches the store can give, and what a body adds.
COMMON = (400, 422, 500, 503)
OF_A_BODY = (413, 415)


def reference(model: type[BaseModel] | str) -> Schema:
    return {"$ref": f"#/components/schemas/{model if isinstance(model, str) else model.__name__}"}


def json_content(model: type[BaseModel], example: object) -> Schema:
    """The example stays encoded until `openapi.py` has the document, because FastAPI would drop its nulls."""
    return {"application/json": {"schema": reference(model), ENCODED_EXAMPLE: json.dumps(example)}}


def values_body(model: type[BaseModel], example: object) -> Schema:
    content = json_content(model, example)
    content["application/json"]["schema"] = {
        "anyOf": [reference(model), {"type": "array", "items": {"type": "number"}}]
    }
    binary = {"type": "string", "format": "binary", "description": "Little-endian float64."}
    content |= {BINARY: {"schema": binary}} | text_content("text/plain", "12.5\n9\n")
    return {"required": True, "content": content | text_content("text/csv", "route,ms\n/pay,12.5\n/pay,9\n")}


def text_content(media: str, example: str) -> Schema:
    return {media: {"schema": {"type": "string"}, "example": example}}


def reply(meaning: str, model: type[BaseModel], example: object) -> Schema:
    return {"description": meaning, "content": json_content(model, example)}


def problems(*statuses: int) -> dict[str, Schema]:
    described: dict[str, Schema] = {}
    for status in sorted(statuses):
        meaning, code, detail = _PROBLEMS[status]
        content = {"schema": reference("Problem"), "example": problem_fields(Refusal(code, detail))}
        described[str(status)] = {"description": meaning, "content": {MEDIA_TYPE: content}}
    if 503 in statuses:
        described["503"]["headers"] = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}
    return described
