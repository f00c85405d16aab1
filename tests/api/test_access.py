import logging
import socket

import pytest

from midstream.api.routes import otlp
from midstream.model.limits import Limits
from midstream.server import replica
from midstream.server.settings import Settings
from midstream.stores.memory import MemoryStore
from tests.support.servers import ok, refused

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

TOKENS = {"read": "r-secret", "write": "w-secret", "admin": "a-secret"}
ANYBODY = {"none", "wrong", "read", "write", "admin"}
READERS, WRITERS, ADMINS = {"read", "admin"}, {"write", "admin"}, {"admin"}
ALLOWED = {
    "POST /v1/sketches/{name}/values": WRITERS,
    "POST /v1/sketches/{name}/increments": WRITERS,
    "POST /v1/ingest": WRITERS,
    "POST /v1/statsd": WRITERS,
    "POST /v1/traces": WRITERS,
    "POST /v1/metrics": WRITERS,
    **{
        f"GET /v1/sketches/{{name}}{rest}": READERS
        for rest in ("", "/median", "/quantiles", "/rank", "/count", "/history", "/histogram", "/labels")
    },
    "GET /v1/sketches": READERS,
    "GET /v1/refusals": READERS,
    **{f"{method} /v1/sketches/{{name}}": ADMINS for method in ("PUT", "PATCH", "DELETE")},
    **{f"POST /v1/sketches/{{name}}/{verb}": ADMINS for verb in ("dump", "restore")},
    **{f"GET /metrics{rest}": READERS for rest in ("", "/sketches", "/histograms", "/service")},
    "POST /v1/median": {"read", "write", "admin"},
    **{
        f"GET {path}": ANYBODY
        for path in ("/v1/plan", "/healthz", "/readyz", "/docs", "/openapi.json", "/", "/static/main.js")
    },
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def test_what_each_token_may_do_on_every_route(serve):
    api = serve(tokens=TOKENS)
    paths = ok(api.get("/openapi.json"))["paths"]
    assert {f"{method.upper()} {path}" for path in paths for method in paths[path]} <= ALLOWED.keys()
    for route, allowed in ALLOWED.items():
        method, path = route.split()
        for holder, token in {"none": None, "wrong": "r-secre", **TOKENS}.items():
            response = api.request(method, path.replace("{name}", "t"), headers=bearer(token))
            if holder in allowed:
                assert response.status_code not in (401, 403), (route, holder)
            elif path in otlp.ROUTES:  # Their errors are not problem documents.
                assert response.status_code == (403 if holder in TOKENS else 401)
            elif holder in TOKENS:
                refused(response, 403, "forbidden", "admin")
            else:
                refused(response, 401, "unauthorized", "Bearer")
                assert response.headers["WWW-Authenticate"] == "Bearer"
            assert "secret" not in response.text
            assert path not in paths or str(response.status_code) in paths[path][method.lower()]["responses"]


def test_one_token_closes_every_route_that_holds_data(serve):
    api = serve(tokens={"write": "w"})
    ok(api.post("/v1/sketches/t/values", json=[1], headers={"Authorization": "bearer  w"}))
    for headers in ({}, {"Authorization": "Bearer"}, {"Authorization": "Basic w"}, {"Authorization": b"Bearer \xff"}):
        for path in ("/v1/sketches/t/median", "/metrics", "/static/..%2Fmetrics", "/healthz/..%2F..%2Fmetrics"):
            refused(api.get(path, headers=headers), 401, "unauthorized")


def test_another_sites_page_cannot_write(api):
    for headers in [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": api.url, "Sec-Fetch-Site": "same-site"},
        {"Origin": "http://rebound.example", "Host": "rebound.example", "Sec-Fetch-Site": "same-origin"},
    ]:
        for method, path in [("POST", "/v1/sketches/t/values"), ("POST", "/v1/statsd"), ("DELETE", "/v1/sketches/t")]:
            response = api.request(method, path, content="[1]", headers=headers)
            refused(response, 403, "cross_origin")
            assert "access-control-allow-origin" not in response.headers
    assert ok(api.get("/v1/sketches"))["sketches"] == []
    ok(api.post("/v1/sketches/t/values", content="[1]", headers={"Origin": api.url}))


@pytest.mark.parametrize(
    ("address", "tokens", "warned"), [("0.0.0.0", {}, True), ("0.0.0.0", TOKENS, False), ("127.0.0.1", {}, False)]
)
def test_a_public_address_without_tokens_is_warned_of(make_store, address, tokens, warned, caplog, monkeypatch):
    with socket.socket() as unheard:  # It is bound and never listens, so nothing is served on that address.
        unheard.bind((address, 0))
        monkeypatch.setattr(replica, "listen", lambda *_: unheard)
        replica.Server(Settings(host=address, tokens=tokens), MemoryStore(Limits()))
    assert any(record.levelno == logging.WARNING and "TOKEN" in record.message for record in caplog.records) == warned
