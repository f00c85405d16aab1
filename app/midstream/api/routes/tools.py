"""The routes that compute and store nothing."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse

from midstream.api.body import read_body
from midstream.api.media import read_values
from midstream.api.parsing import parse
from midstream.api.requests import IN_SCOPE
from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import OF_A_BODY, problems, reply, values_body
from midstream.formats.bodies import bare_values
from midstream.formats.json_writes import JsonWrites
from midstream.model.limits import Limits
from midstream.selection.arrays import exactly
from midstream.service.medians import median_fields, median_of
from midstream.service.planning import plan


def tool_routes(limits: Limits) -> APIRouter:
    router, json_writes = APIRouter(tags=["Tools"]), JsonWrites(limits)
    answer = reply("The answer.", outputs.PostedMedian, median_fields("sentinel", 3, exactly(12.5)))

    @router.post(
        "/v1/median",
        openapi_extra={
            "requestBody": values_body(inputs.BareValues, {"values": [12.5, 9, 31]}),
            "responses": {"200": answer, **problems(400, 422, *OF_A_BODY)},
        },
    )
    async def median_of_values(request: Request, asked: Annotated[inputs.MedianParameters, Query()]) -> Response:
        """The median of the posted values."""
        headers = dict(request.scope["headers"])
        body = await read_body(request.scope[IN_SCOPE], limits.max_body_bytes)
        values, skipped = await read_values(headers, body, limits, asked.column, asked.decimal)
        document = await parse(body, lambda: json_writes.bare_values(body)) if values is None else values
        options = asked.model_dump(exclude={"method", "column", "decimal"})
        answer = await asyncio.to_thread(median_of, bare_values(document, limits).values, asked.method, options)
        return JSONResponse(answer | {"skipped": skipped} if skipped else answer)

    plans = reply("The plans.", outputs.Plans, plan("counter", 0.01, 0.01, 10**9, Limits()))

    @router.get("/v1/plan", openapi_extra={"responses": {"200": plans, **problems(400, 422)}})
    async def plan_a_sketch(asked: Annotated[inputs.PlanParameters, Query()]) -> Response:
        """Each algorithm's parameters, bytes and assumptions for an accuracy, and which to pick."""
        return JSONResponse(await asyncio.to_thread(plan, asked.kind, asked.epsilon, asked.delta, asked.count, limits))

    return router
