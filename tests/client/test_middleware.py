import asyncio
import itertools
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
from fastapi import APIRouter, FastAPI, Request
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import Host, Mount, Route, Router

from midstream.client import LatencyMiddleware, Recorder
from tests.support import sites
from tests.support.servers import Api, Process, eventually, free_port

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

EXAMPLES = Path(__file__).parents[2] / "examples"


def starlette_app():
    def plain(request):
        return PlainTextResponse(str(1 / request.path_params.get("id", 1)))

    inner = [Route("/items/{id:int}", plain)]
    return Starlette(routes=[*inner, Mount("/shops/{shop}", routes=inner), Mount("/files", PlainTextResponse("file"))])


def fastapi_app():
    router, app = APIRouter(), FastAPI()

    @router.get("/items/{id:int}")
    def item(id: int):
        return 1 / id

    app.include_router(router)
    app.include_router(router, prefix="/shops/{shop}")
    app.mount("/files", PlainTextResponse("file"))
    return app


@pytest.mark.parametrize("make_app", [starlette_app, fastapi_app])
def test_latency_is_labelled_by_template_method_and_status(api, make_app):
    with Recorder(api.url) as recorder:
        app = make_app()
        app.add_middleware(LatencyMiddleware, recorder=recorder, labels={"service": "shop"})
        visit(app, "/items/1", "/items/2", "/items/0", "/shops/oslo/items/3", "/files/a", "/files/b", "/x", "/y")
        visit(app, "/items/1", method="BREW")
    assert sites.recorded(api, label="service=shop") == {
        "GET /items/{id:int} 200": 2,
        "GET /items/{id:int} 500": 1,
        "GET /shops/{shop}/items/{id:int} 200": 1,
        "GET /files/* 200": 2,
        "GET unmatched 404": 2,
        "other /items/{id:int} 405": 1,
    }


def visit(app, *paths, method="GET", **options):
    async def each():
        transport = httpx.ASGITransport(app, raise_app_exceptions=False, **options)
        async with httpx.AsyncClient(transport=transport, base_url="http://app") as client:
            for path in paths:
                await client.request(method, path)

    asyncio.run(each())


def copying(app):
    """A middleware as the ASGI specification asks for: it passes on a copy, so the router's notes never come back."""
    return lambda scope, receive, send: app(dict(scope), receive, send)


def nested_app():
    def reply(request):
        return PlainTextResponse("")

    router, app, inner = APIRouter(), FastAPI(), FastAPI()
    for path in ("", "/", "/x", "/f/{rest:path}"):
        router.get(path)(lambda: 1)
    for prefix in ("/orgs/{org}", "/f", "/n/{n:int}", "/v{major}.{minor}"):
        app.include_router(router, prefix=prefix)
    inner.include_router(router, prefix="/in/{id}")
    app.mount("/mount/{id}", inner)
    app.mount("/zipped", GZipMiddleware(inner))
    app.mount("/hidden", copying(inner))
    app.mount("/django", sites.django_asgi())
    app.router.routes.append(Host("app", Router([Route("/hosted/{id}", reply)])))
    return app


TEMPLATES = {
    "/orgs/orgs/x": "/orgs/{org}/x",
    "/orgs/x/x": "/orgs/{org}/x",
    "/orgs/orgs": "/orgs/{org}",
    "/f/": "/f/",
    "/f/x": "/f/x",
    "/f/f/f/f": "/f/f/{rest:path}",
    "/n/007/x": "/n/{n:int}/x",
    "/v1.1/x": "/v{major}.{minor}/x",
    "/mount/mount/in/in/x": "/mount/{id}/in/{id}/x",
    "/mount/1/nothing": "/mount/{id}/*",
    "/zipped/in/zipped/x": "/zipped/in/{id}/x",
    "/hidden/in/1/x": "/hidden/*",
    "/django/orgs/orgs/x": "/django/orgs/<org>/x",
    "/hosted/1": "/hosted/{id}",
}


@pytest.mark.parametrize("copied", [False, True])
@pytest.mark.parametrize("root", ["", "/orgs"])
def test_a_template_is_right_whatever_the_parameters_hold(api, copied, root, caplog):
    with Recorder(api.url) as recorder:
        app = nested_app()
        if copied:
            app.add_middleware(copying)
        app.add_middleware(LatencyMiddleware, recorder=recorder)
        visit(app, *[root + path for path in TEMPLATES], root_path=root)
    groups = api.ask("http_request_ms", by="route")["groups"]
    assert {group["labels"]["route"]: group["count"] for group in groups} == Counter(TEMPLATES.values())
    assert not caplog.records


@pytest.mark.filterwarnings("ignore:The `root_path` parameter is deprecated")
def test_a_root_is_not_cut_from_a_path_that_only_begins_like_it(api):
    app = FastAPI(root_path="/api")
    for path in ("/api-keys/{key}", "/api-status"):
        app.get(path)(lambda: None)
    with Recorder(api.url) as recorder:
        app.add_middleware(LatencyMiddleware, recorder=recorder, exclude="/api-status")
        visit(app, "/api-keys/3", "/api/api-keys/4", "/api-status", "/api/api-status")
    assert sites.recorded(api) == {"GET /api-keys/{key} 200": 2}


def test_djangos_routes_and_paths_left_out(api):
    with Recorder(api.url) as recorder:
        app = LatencyMiddleware(copying(sites.django_asgi()), recorder=recorder, exclude=["/healthz", "/static/*.css"])
        paths = [
            "/orgs/orgs/x",
            "/years/2026/",
            "/de/hello",
            "/boom",
            "/healthz",
            "/healthzz",
            "/static/a/b.css",
            "/static/b_css",
        ]
        visit(app, *[f"/site{path}" for path in paths], root_path="/site")
    assert sites.recorded(api) == {
        "GET /orgs/<org>/x 200": 1,
        "GET /years/(?P<year>[0-9]{4})/ 200": 1,
        "GET /de/hello 200": 1,
        "GET /boom 500": 1,
        "GET unmatched 404": 2,
    }
    with pytest.raises(ValueError, match="'/healthz'"):
        LatencyMiddleware(app, exclude="healthz")


def test_a_router_that_cannot_be_seen_is_warned_of_once(api, caplog):
    with Recorder(api.url) as recorder:
        app = LatencyMiddleware(copying(fastapi_app()), recorder=recorder)
        visit(app, "/nothing")
        assert not caplog.records
        visit(app, "/items/1", "/items/2")
    assert ["route cannot be found" in record.message for record in caplog.records] == [True]


def test_a_client_that_leaves_is_a_499_unless_it_had_its_status(api):
    app = FastAPI()

    @app.post("/parsed")
    def parsed(body: dict):
        return body

    @app.post("/raw")
    async def raw(request: Request):
        return await request.body()

    @app.post("/stream")
    def stream():
        return StreamingResponse(itertools.repeat(b"."))

    async def leave(path, middleware):
        messages, started = [{"type": "http.request", "body": b"{", "more_body": True}], asyncio.Event()

        async def receive():
            if path == "/stream":
                await started.wait()
            return messages.pop() if messages else {"type": "http.disconnect"}

        async def send(message):
            started.set()

        with suppress(ClientDisconnect):
            scope = {"type": "http", "method": "POST", "path": path, "headers": [], "query_string": b""}
            await middleware(scope, receive, send)

    with Recorder(api.url) as recorder:
        for path in ("/parsed", "/raw", "/stream"):
            asyncio.run(leave(path, LatencyMiddleware(app, recorder=recorder)))
    assert sites.recorded(api) == {"POST /parsed 499": 1, "POST /raw 499": 1, "POST /stream 200": 1}


def test_the_examples_median_is_its_known_delay(api, tmp_path):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "--app-dir", EXAMPLES, "shop:app", "--port", port]
    with (
        Process(command, tmp_path / "log", {"MIDSTREAM_URL": api.url}) as shop,
        Api(f"http://127.0.0.1:{port}") as client,
    ):
        eventually(lambda: client.get("/products/1"))
        with ThreadPoolExecutor(10) as pool:
            list(pool.map(lambda _: client.post("/checkout"), range(150)))
        shop.stop()
    answer = api.ask("http_request_ms", label="route=/checkout")
    assert answer["count"] == 150  # The last ones arrive only because it flushes at shutdown.
    assert 90 < answer["median"] < 130


def test_the_demo(make_store):
    ports = ["--port", str(free_port()), "--shop-port", str(free_port())]
    demo = subprocess.run(
        [sys.executable, EXAMPLES / "demo.py", *ports, "--seconds", "3"], capture_output=True, text=True, timeout=90
    )
    assert demo.returncode == 0, demo.stderr
    assert "/products/{product_id}" in demo.stdout
