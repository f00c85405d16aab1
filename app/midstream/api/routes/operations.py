"""The routes for Prometheus and for probes."""

import asyncio

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import generate_latest

from midstream.api.departures import unless_client_leaves
from midstream.api.encodings import wants_gzip
from midstream.api.schema import outputs
from midstream.api.schema.describing import Schema, problems, reply, text_content
from midstream.exposition.page import Page
from midstream.exposition.service import Tally
from midstream.exposition.sharing import SharedRendering
from midstream.exposition.sketches import SketchText
from midstream.exposition.steps import run_steps
from midstream.model.errors import Refusal
from midstream.service.exporting import gather_exports
from midstream.stores.base import Store

# Always the classic format: OpenMetrics forbids a summary of negative values.
_CLASSIC = "text/plain; version=0.0.4; charset=utf-8"
_OK = {"status": "ok"}


def _exposition(example: str, *statuses: int) -> Schema:
    content = text_content("text/plain", example)
    return {"responses": {"200": {"description": "Prometheus text.", "content": content}, **problems(400, *statuses)}}


def _asks_for_gzip(request: Request) -> bool:
    return wants_gzip(request.headers.getlist("accept-encoding"))


def _scrape_response(body: bytes, gzip: bool) -> Response:
    headers = {"Vary": "Accept-Encoding"} | ({"Content-Encoding": "gzip"} if gzip else {})
    return Response(body, headers=headers, media_type=_CLASSIC)


def operation_routes(store: Store, tally: Tally) -> APIRouter:
    router = APIRouter(tags=["Operations"])
    of_sketches = 'midstream_merged_values{q="0.5",sketch="checkout_ms"} 18.2\n'
    of_service = "midstream_accepted_values_total 120000.0\n"

    async def render_sketches() -> list[bytes]:
        exports, damaged = await gather_exports(store)
        for refusal in damaged:
            tally.refused(refusal)
        text = SketchText()
        await run_steps(text.write(exports))
        return text.pieces()

    shared = SharedRendering(render_sketches)

    async def sketches_only(gzip: bool) -> Response:
        page = await shared.page(gzip)
        return _scrape_response(await asyncio.to_thread(page.body, b"", gzip), gzip)

    async def sketches_and_service(gzip: bool) -> Response:
        try:
            page = await shared.page(gzip)
        except Refusal as refusal:
            tally.refused(refusal)
            return service_only(gzip)
        return _scrape_response(await asyncio.to_thread(page.body, generate_latest(tally), gzip), gzip)

    def service_only(gzip: bool) -> Response:
        return _scrape_response(Page().body(generate_latest(tally), gzip), gzip)

    @router.get("/metrics", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches + of_service))
    async def metrics(request: Request) -> Response:
        """Both kinds of metric or, while the store is away, the service's own."""
        return await unless_client_leaves(request.receive, sketches_and_service(_asks_for_gzip(request)))

    @router.get("/metrics/sketches", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches, 503))
    async def sketch_metrics(request: Request) -> Response:
        """The sketches. Every replica gives the same, so scrape one."""
        return await unless_client_leaves(request.receive, sketches_only(_asks_for_gzip(request)))

    @router.get("/metrics/service", response_class=PlainTextResponse, openapi_extra=_exposition(of_service))
    async def service_metrics(request: Request) -> Response:
        """This replica's requests, refusals and errors."""
        return service_only(_asks_for_gzip(request))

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
