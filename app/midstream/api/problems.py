"""Refusals as RFC 9457 problem documents, and the framework's own errors as refusals."""

import json
from collections.abc import Sequence
from http import HTTPStatus
from typing import Any

from starlette.responses import Response

from midstream.api.requests import unknown_parameter
from midstream.model.errors import Refusal, invalid, quote

MEDIA_TYPE = "application/problem+json"


class WrongMethod(Refusal):
    def __init__(self, allowed: Sequence[str]) -> None:
        super().__init__("method_not_allowed", f"this route takes {', '.join(allowed)}")
        self.allowed = allowed


def problem_fields(refusal: Refusal) -> dict[str, Any]:
    return {
        "type": "about:blank",
        "title": HTTPStatus(refusal.status).phrase,
        "status": refusal.status,
        "code": refusal.code,
        "detail": refusal.detail,
    }


def problem_response(refusal: Refusal) -> Response:
    return Response(
        json.dumps(problem_fields(refusal)), refusal.status, headers_of(refusal, refusal.status), MEDIA_TYPE
    )


def headers_of(refusal: Refusal, status: int) -> dict[str, str]:
    headers = {}
    if status == 503:
        headers["Retry-After"] = "1"
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    if isinstance(refusal, WrongMethod):
        headers["Allow"] = ", ".join(refusal.allowed)
    return headers


def from_validation(errors: Sequence[Any], in_query: bool, taker: str = "this route") -> Refusal:
    """The first of pydantic's complaints. A misspelt name comes before the one that is missing because of it."""
    error = min(errors, key=lambda one: one["type"] == "missing")
    path = error["loc"][1:] if in_query else error["loc"]
    place = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).removeprefix(".")
    if error["type"] == "extra_forbidden":
        if in_query:
            return unknown_parameter(place)
        return invalid(f"{quote(place)} is not a field that {taker} takes; /docs lists the ones that are")
    if error["type"] == "missing":
        return invalid(f"{place} is required")
    advice = "it should be an object" if error["type"] == "model_type" else error["msg"].replace("Input", "it")
    return invalid(f"{place or 'the body'} is {quote(error['input'])}; {advice}")


def not_http() -> Refusal:
    return Refusal(
        "unreadable",
        "the request is not valid HTTP, its headers are too large, or its Content-Length is too short; "
        "percent-encode all but ASCII in a URL",
    )
