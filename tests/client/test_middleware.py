import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from fastapi import APIRouter, FastAPI
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route

from midstream.client import LatencyMiddleware, Recorder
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
    async def visit(app):
        transport = httpx.ASGITransport(app, raise_app_exceptions=False)
        async with httpx.AsyncClient(transport=transport, base_url="http://app") as client:
            for path in ("/items/1", "/items/2", "/items/0", "/shops/oslo/items/3", "/files/a", "/files/b", "/x", "/y"):
                await client.get(path)
            await client.request("BREW", "/items/1")

    with Recorder(api.url) as recorder:
        app = make_app()
        app.add_middleware(LatencyMiddleware, recorder=recorder, labels={"service": "shop"})
        asyncio.run(visit(app))
    groups = api.ask("http_request_ms", by=["route", "method", "status"], label="service=shop")["groups"]
    assert {" ".join(group["labels"].values()): group["count"] for group in groups} == {
        "GET /items/{id:int} 200": 2,
        "GET /items/{id:int} 500": 1,
        "GET /shops/{shop}/items/{id:int} 200": 1,
        "GET /files/* 200": 2,
        "GET unmatched 404": 2,
        "other /items/{id:int} 405": 1,
    }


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
