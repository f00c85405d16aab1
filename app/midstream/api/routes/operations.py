"""The routes for Prometheus, for probes and for operators."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client import generate_latest

from midstream.api.encodings import names_media, wants_gzip
from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import Schema, problems, reply, text_content
from midstream.exposition.distributions import render_histograms
from midstream.exposition.page import Page
from midstream.exposition.service import Tally
from midstream.exposition.settled import SettledCounts
from midstream.exposition.sharing import SharedRendering
from midstream.exposition.sketches import SketchText
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.service.exporting import gather_exports
from midstream.service.steps import run_steps
from midstream.stores.base import Store

# Always the classic format: OpenMetrics forbids a summary of negative values.
_CLASSIC = "text/plain; version=0.0.4; charset=utf-8"
_PROTOBUF = "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited"
_HOW_TO_ASK = (
    f"native histograms need protobuf; send Accept: {_PROTOBUF}. Prometheus does so with "
    "--enable-feature=native-histograms or, from 3.8, with scrape_native_histograms: true in the job"
)
_HISTOGRAMS = {
    "responses": {
        "200": {
            "description": "The family `midstream_distribution`.",
            "content": {_PROTOBUF: {"schema": {"type": "string", "format": "binary"}}},
        },
        **problems(400, 406, 422, 503),
    }
}
_OK = {"status": "ok"}
_REFUSAL = {
    "sketch": "jobs",
    "code": "wrong_kind",
    "source": "statsd",
    "count": 12,
    "last": "2026-12-20T10:05:31Z",
    "detail": "'jobs:250|ms': jobs is a counter; send it increments, not values",
}
_NEED = "With `reads`, a store that is full or read-only is ready too."

# Not models as on the other routes, because these ignore a parameter that they do not know.
Prefix = Annotated[str, Query(description="Only sketches whose names start with this.")]
HistogramSchema = Annotated[
    int, Query(ge=0, le=8, description="2^schema buckets to each power of two. A coarser sketch gives its own.")
]


def _exposition(example: str, *statuses: int) -> Schema:
    content = text_content("text/plain", example)
    return {"responses": {"200": {"description": "Prometheus text.", "content": content}, **problems(400, *statuses)}}


def _asks_for_gzip(request: Request) -> bool:
    return wants_gzip(request.headers.getlist("accept-encoding"))


def _scrape_response(body: bytes, gzip: bool, media: str = _CLASSIC) -> Response:
    headers = {"Vary": "Accept-Encoding"} | ({"Content-Encoding": "gzip"} if gzip else {})
    return Response(body, headers=headers, media_type=media)


def operation_routes(store: Store, limits: Limits, tally: Tally) -> APIRouter:
    router = APIRouter(tags=["Operations"])
    of_sketches = 'midstream_merged_values{q="0.5",sketch="checkout_ms"} 18.2\n'
    of_service = "midstream_accepted_values_total 120000.0\n"

    settled = SettledCounts(limits.max_histogram_bytes)

    async def render_sketches(prefix: str) -> list[bytes]:
        exports, damaged = await gather_exports(store, prefix)
        for refusal in damaged:
            tally.refused(refusal)
        text = SketchText()
        await run_steps(text.write(exports))
        return text.pieces()

    async def render_distributions(asked: tuple[str, int]) -> list[bytes]:
        pieces, damaged = await render_histograms(store, settled, *asked)
        for refusal in damaged:
            tally.refused(refusal)
        return pieces

    # Apart, so that histograms which must be counted afresh do not hold up the text.
    shared, shared_histograms = SharedRendering(render_sketches), SharedRendering(render_distributions)

    async def sketches_only(prefix: str, gzip: bool) -> Response:
        page = await shared.page(prefix, gzip)
        return _scrape_response(await asyncio.to_thread(page.body, b"", gzip), gzip)

    async def histograms_only(prefix: str, schema: int, gzip: bool) -> Response:
        page = await shared_histograms.page((prefix, schema), gzip)
        response = _scrape_response(await asyncio.to_thread(page.body, b"", gzip), gzip, _PROTOBUF)
        response.headers.add_vary_header("Accept")
        return response

    async def sketches_and_service(gzip: bool) -> Response:
        try:
            page = await shared.page("", gzip)
        except Refusal as refusal:
            tally.refused(refusal)
            return service_only(gzip)
        return _scrape_response(await asyncio.to_thread(page.body, generate_latest(tally), gzip), gzip)

    def service_only(gzip: bool) -> Response:
        return _scrape_response(Page().body(generate_latest(tally), gzip), gzip)

    @router.get("/metrics", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches + of_service))
    async def metrics(request: Request) -> Response:
        """Both kinds of metric or, while the store is away, the service's own."""
        return await sketches_and_service(_asks_for_gzip(request))

    @router.get("/metrics/sketches", response_class=PlainTextResponse, openapi_extra=_exposition(of_sketches, 503))
    async def sketch_metrics(request: Request, prefix: Prefix = "") -> Response:
        """The sketches. Every replica gives the same, so scrape one."""
        return await sketches_only(prefix, _asks_for_gzip(request))

    @router.get("/metrics/histograms", response_class=Response, openapi_extra=_HISTOGRAMS)
    async def histogram_metrics(request: Request, prefix: Prefix = "", schema: HistogramSchema = 5) -> Response:
        """Each `kll` and `log-histogram` series' lifetime as a native histogram. `Accept` must ask for protobuf."""
        if not names_media(request.headers.getlist("accept"), _PROTOBUF):
            raise Refusal("not_acceptable", _HOW_TO_ASK)
        return await histograms_only(prefix, schema, _asks_for_gzip(request))

    @router.get("/metrics/service", response_class=PlainTextResponse, openapi_extra=_exposition(of_service))
    async def service_metrics(request: Request) -> Response:
        """This replica's requests, refusals and errors."""
        return service_only(_asks_for_gzip(request))

    refusals = {"200": reply("Newest first.", outputs.Refusals, {"refusals": [_REFUSAL]}), **problems(400, 422)}

    @router.get("/v1/refusals", openapi_extra={"responses": refusals})
    async def recent_refusals(_: Annotated[inputs.Parameters, Query()]) -> Response:
        """The writes that this replica has lately turned away, and any request that met a cap or a failing store."""
        return JSONResponse({"refusals": tally.recent.listed()})

    @router.get(
        "/healthz", openapi_extra={"responses": {"200": reply("It does.", outputs.Status, _OK), **problems(400)}}
    )
    async def liveness() -> Response:
        """Whether the process answers."""
        return JSONResponse(_OK)

    ready = {"200": reply("It is.", outputs.Status, _OK), **problems(400, 422, 503)}

    @router.get("/readyz", openapi_extra={"responses": ready})
    async def readiness(need: Annotated[Literal["writes", "reads"], Query(description=_NEED)] = "writes") -> Response:
        """Whether the store is reachable and takes writes."""
        await store.ping(writing=need == "writes")
        return JSONResponse(_OK)

    return router
