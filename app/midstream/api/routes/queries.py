"""The routes that answer questions about a sketch."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel
from pydantic_core import to_json

from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import COMMON, Schema, problems, reply
from midstream.api.schema.inputs import Name
from midstream.model.errors import invalid
from midstream.model.labels import check_label_name, parse_selector
from midstream.model.limits import Limits
from midstream.model.times import parse_span
from midstream.service import querying, questions
from midstream.service.questions import Fields

_SPAN = {"from": "2026-12-20T10:00:00Z", "to": "2026-12-20T10:05:31Z"}
_RANK = {"error": "rank", "epsilon": 0.0041, "delta": 0.01, "assumes": "nothing"}
_RANK_AND_VALUE = _RANK | {"value_epsilon": 0.00543}
_BOUNDS = {"lower": 18.13, "upper": 18.22}
_QUANTILES = {"count": 120000, "quantiles": [{"q": 0.5, "value": 18.2, **_BOUNDS}], "guarantee": _RANK_AND_VALUE}
_MEDIAN = {"count": 120000, "median": 18.2, **_BOUNDS, "guarantee": _RANK_AND_VALUE}


def _answers(model: type[BaseModel], example: Fields) -> Schema:
    example = {"name": "checkout_ms", "window": _SPAN, **example, "groups": []}
    return {"responses": {"200": reply("The answer.", model, example), **problems(*COMMON, 404, 409)}}


def _query(name: str, asked: inputs.QueryParameters) -> querying.Query:
    by = [check_label_name(label, "by") for label in asked.by]
    if (span := parse_span(asked.start, asked.to)) and asked.window is not None:
        raise invalid("from and to take the place of window; send those, or that")
    return querying.Query(name, parse_selector(asked.label), by, asked.window, asked.delta, span)


def _encode(answer: Fields) -> bytes:
    # A group at a time, because one call for a large answer would hold the interpreter's lock throughout.
    groups = b",".join([to_json(group) for group in answer.pop("groups")])
    return b'%s,"groups":[%s]}' % (to_json(answer)[:-1], groups)


async def _respond(answer: Fields) -> Response:
    body = await asyncio.to_thread(_encode, answer) if answer["groups"] else to_json(answer)
    return Response(body, media_type="application/json")


def query_routes(querier: querying.Querier, limits: Limits) -> APIRouter:
    router = APIRouter(tags=["Reading"])

    @router.get("/v1/sketches/{name}/median", openapi_extra=_answers(outputs.Median, _MEDIAN))
    async def median(name: Name, asked: Annotated[inputs.QueryParameters, Query()]) -> Response:
        """The median of all selected series together."""
        return await _respond(await querier.ask(_query(name, asked), questions.Median()))

    @router.get("/v1/sketches/{name}/quantiles", openapi_extra=_answers(outputs.Quantiles, _QUANTILES))
    async def quantiles(name: Name, asked: Annotated[inputs.QuantileParameters, Query()]) -> Response:
        """Quantiles by nearest rank, in the order asked. 0 and 1 are the exact minimum and maximum."""
        return await _respond(await querier.ask(_query(name, asked), questions.Quantiles(asked.q)))

    ranked = {"count": 120000, "value": 250, "rank": 0.9812, "lower": 0.9771, "upper": 0.9853, "guarantee": _RANK}

    @router.get("/v1/sketches/{name}/rank", openapi_extra=_answers(outputs.Rank, ranked))
    async def rank(name: Name, asked: Annotated[inputs.RankParameters, Query()]) -> Response:
        """The share of values at or below `value`."""
        return await _respond(await querier.ask(_query(name, asked), questions.Rank(asked.value)))

    relative = {**_RANK, "error": "relative", "epsilon": 0.009}
    counted = {"count": 500000, "lower": 495540.1, "upper": 504540.9, "guarantee": relative}

    @router.get("/v1/sketches/{name}/count", openapi_extra=_answers(outputs.Count, counted))
    async def count(name: Name, asked: Annotated[inputs.QueryParameters, Query()]) -> Response:
        """A counter's estimate, or a quantile sketch's exact count."""
        return await _respond(await querier.ask(_query(name, asked), questions.Count()))

    points = {"points": [{"from": _SPAN["from"], "to": "2026-12-20T10:01:00Z", **_QUANTILES}]}

    @router.get("/v1/sketches/{name}/history", openapi_extra=_answers(outputs.History, points))
    async def history(name: Name, asked: Annotated[inputs.HistoryParameters, Query()]) -> Response:
        """One point for each slot or step of the window, oldest first, empty ones too."""
        return await _respond(await querier.history(_query(name, asked), asked.q, asked.step))

    buckets = [{"lower": 8.0, "upper": 16.0, "count": 45000}, {"lower": 16.0, "upper": 32.0, "count": 75000}]
    bucketed = {
        "count": 120000,
        "schema": 0,
        "buckets": buckets,
        "guarantee": relative | {"epsilon": 0.0, "delta": 0.0},
    }

    @router.get("/v1/sketches/{name}/histogram", openapi_extra=_answers(outputs.Histogram, bucketed))
    async def histogram(name: Name, asked: Annotated[inputs.HistogramParameters, Query()]) -> Response:
        """Exact counts of values in exponential buckets, from `kll` and `log-histogram`."""
        question = questions.Histogram(asked.scale, limits.max_points)
        return await _respond(await querier.ask(_query(name, asked), question))

    return router
