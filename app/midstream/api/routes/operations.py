"""The routes for Prometheus and for probes."""

import asyncio

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import generate_latest

from midstream.api.schema import outputs
from midstream.api.schema.describing import Schema, problems, reply, text_content
from midstream.exposition.service import Tally
from midstream.exposition.sketches import SketchMetrics
from midstream.model.errors import Refusal
from midstream.service.exporting import gather_exports
from midstream.stores.base import Store

# Always the classic format: OpenMetrics forbids a summary of negative values.
_CLASSIC = "text/plain; version=0.0.4; charset=utf-8"
_OK = {"status": "ok"}


def _exposition(example: str, *statuses: int) -> Schema:
    content = text_content("text/plain", example)
    return {"responses": {"200": {"description": "Prometheus text.", "content": content}, **problems(400, *statuses)}}


def operation_routes(store: Store, tally: Tally) -> APIRouter:
    router = APIRouter(tags=["Operations"])
    of_sketches = 'midstream_merged_values{q="0.5",sketch="checkout_ms"} 18.2\n'
    of_service = "midstream_accepted_values_total 120000.0\n"

    async def render_sketches() -> bytes:
        exports, damaged = await gather_exports(store)
        for refusal in damaged:
            tally.refused(refusal)
        return await asyncio.to_thread(lambda: generate_latest(SketchMetrics(exports)))

    @router.get("/metrics", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches + of_service))
    async def metrics() -> Response:
        """Both kinds of metric or, while the store is away, the service's own."""
        try:
            sketches = await render_sketches()
        except Refusal as refusal:
            tally.refused(refusal)
            sketches = b""
        return Response(sketches + generate_latest(tally), media_type=_CLASSIC)

    @router.get("/metrics/sketches", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches, 503))
    async def sketch_metrics() -> Response:
        """The sketches. Every replica gives the same, so scrape one."""
        return Response(await render_sketches(), media_type=_CLASSIC)

    @router.get("/metrics/service", response_class=PlainTextResponse, openapi_extra=_exposition(of_service))
    async def service_metrics() -> Response:
        """This replica's requests, refusals and errors."""
        return Response(generate_latest(tally), media_type=_CLASSIC)

    @router.get(
        "/healthz", openapi_extra={"responses": {"200": reply("It does.", outputs.Status, _OK), **problems(400)}}
    )
    async def liveness() -> Response:
        """Whether the process answers."""
        return JSONResponse(_OK)

    ready = {"200": reply("It is.", outputs.Status, _OK), **problems(400, 503)}

    @router.get("/readyz", openapi_extra={"responses": ready})
    async def readiness() -> Response:
        """Whether the store is reachable and takes writes."""
        await store.ping()
        return JSONResponse(_OK)

    return router
