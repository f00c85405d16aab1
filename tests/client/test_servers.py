"""The middlewares and the recorder under real servers, which fork, and end on SIGTERM."""

import os
import shlex
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import sites
from tests.support.servers import Api, Process, eventually, free_port, ok

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)

# With an hour between sends, only a flush at the end can deliver. `own` is one that the middleware does not know of.
SITE = """
import os
from midstream.client import LatencyMiddleware, Recorder, WSGILatencyMiddleware
from tests.support import sites

recorder, own = Recorder(interval=float(os.environ["INTERVAL"])), Recorder(interval=0.05)
own.observe("loaded", 1)
name = os.environ["SITE"]
middleware = LatencyMiddleware if name == "django_asgi" else WSGILatencyMiddleware
application = middleware(getattr(sites, name)(), recorder=recorder, exclude="/healthz")
"""

UWSGI = (
    "pyuwsgi --http-socket {address} --module website --master --processes 2 --need-app"
    " --hook-master-start 'unix_signal:15 gracefully_kill_them_all'"
)
WSGI_SERVERS = {
    "gunicorn": "gunicorn website --bind {address} --workers 2 --preload --no-control-socket",
    "gunicorn-threads": "gunicorn website --bind {address} --workers 2 --threads 4 --preload --no-control-socket",
    "uwsgi": f"{UWSGI} --enable-threads",
    "uwsgi-threads": f"{UWSGI} --threads 4",
}
UVICORN = "uvicorn website:application --port {port} --lifespan"


@contextmanager
def running(command, site, api, folder, interval=3600, source=SITE):
    port = free_port()
    (folder / "website.py").write_text(source)
    program, *arguments = shlex.split(command.format(address=f"127.0.0.1:{port}", port=port))
    path = os.pathsep.join([str(folder), str(Path(__file__).parents[2]), *sys.path])
    env = {"MIDSTREAM_URL": api.url, "SITE": site, "INTERVAL": str(interval), "PYTHONPATH": path}
    # In a group of its own, so that no worker outlives a failure.
    server = Process(["setsid", Path(sys.executable).with_name(program), *arguments], folder / "log", env)
    try:
        with Api(f"http://127.0.0.1:{port}", headers={"Connection": "close"}) as client:
            eventually(lambda: server.child.poll() is not None or client.get("/healthz"))
            yield server, client
    finally:
        print(server.output())
        with suppress(ProcessLookupError):
            os.killpg(server.child.pid, signal.SIGKILL)
        server.kill()


def hang_up_in_an_upload(client):
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=30) as connection:
        connection.sendall(b"POST /upload HTTP/1.1\r\nHost: a\r\nContent-Length: 100\r\n\r\nhalf")
        connection.shutdown(socket.SHUT_WR)
        with suppress(ConnectionError):
            connection.recv(1)


@pytest.mark.parametrize(
    ("name", "site"), list(zip(WSGI_SERVERS, ["flask_site", "django_site", "django_site", "flask_site"], strict=True))
)
def test_every_worker_is_stored_once_and_so_is_what_came_before_the_fork(api, tmp_path, name, site):
    with running(WSGI_SERVERS[name], site, api, tmp_path) as (server, client), ThreadPoolExecutor(4) as pool:
        workers, sent = set(), 0
        while len(workers) < 2 and sent < 2000:
            workers |= set(pool.map(lambda _: client.get("/orgs/orgs/x").text, range(20)))
            sent += 20
        assert client.get("/file").content == Path(sites.__file__).read_bytes()
        assert client.post("/upload", content=b"a\n" * 50_000).content == b"a\n" * 50_000
        assert (client.get("/stream").text, client.get("/boom").status_code) == ("...", 500)
        hang_up_in_an_upload(client)
        eventually(lambda: api.get("/v1/sketches/loaded").is_success)
        server.stop()
    assert (len(workers), api.count("loaded")) == (2, 1)
    assert sites.recorded(api) == {
        "GET /orgs/<org>/x 200": sent,
        "GET /file 200": 1,
        "POST /upload 200": 1,
        "GET /stream 200": 1,
        "GET /boom 500": 1,
        "POST /upload 499": 1,
    }


EARLY = """
import sys, threading, uwsgi
recorder.observe("early", 1)
recorder.flush()
for thread in threading.enumerate()[1:]:
    thread.join(10)
recorder.observe("early", 2)
print(f"Loaded with {threading.active_count()} thread.", file=sys.stderr, flush=True)
"""


@pytest.mark.parametrize(
    ("options", "more"),
    [("--master", ""), ("--master --py-call-uwsgi-fork-hooks", ""), ("--master", "import uwsgidecorators"), ("", "")],
    ids=["master", "python's hooks", "the hook replaced", "no master"],
)
def test_no_thread_runs_when_uwsgi_forks_and_one_worker_sends_what_waited(api, tmp_path, options, more):
    command = f"pyuwsgi --http-socket {{address}} --module website --processes 3 --enable-threads {options}"
    with running(command, "flask_site", api, tmp_path, 0.05, SITE + EARLY + more) as (server, client):
        if not more:
            eventually(lambda: api.count("early") == 2)
        for sent in range(1, 31):
            worker = ok(client.get("/orgs/a/x"))
            if sent % 15 == 0:
                eventually(lambda sent=sent: api.get("/v1/sketches/http_request_ms/count").json().get("count") == sent)
            if sent == 15 and options:  # Its successor is forked from the master too.
                os.kill(worker, signal.SIGKILL)
                eventually(lambda: "Respawned" in server.output())
        assert "Loaded with 1 thread." in server.output()
    assert api.count("early") == 2


@pytest.mark.parametrize("threads", [0, 1])
def test_uwsgi_without_threads_is_warned_of_at_once(api, tmp_path, threads):
    # Since 2.0.27 they cannot be switched off. This is how earlier versions say that they are.
    source = ("" if threads else "import uwsgi; uwsgi.has_threads = 0") + SITE
    with running(UWSGI, "flask_site", api, tmp_path, source=source) as (server, _):
        assert ("Start it with --enable-threads" in server.output()) == (not threads)


@pytest.mark.parametrize("options", ["off", "auto", "auto --workers 2"])
def test_uvicorn_flushes_on_sigterm_with_no_lifespan(api, tmp_path, options):
    source = SITE + "other = Recorder(interval=3600); other.observe('other', 1)"
    with running(f"{UVICORN} {options}", "django_asgi", api, tmp_path, source=source) as (server, client):
        for _ in range(20):
            ok(client.get("/orgs/orgs/x"))
        hang_up_in_an_upload(client)
        server.stop()
    assert sites.recorded(api) == {"GET /orgs/<org>/x 200": 20, "POST /upload 499": 1}
    assert api.count("other") >= 1


def test_a_request_that_ends_after_sigterm_is_flushed_too(api, tmp_path):
    with running(f"{UVICORN} off", "django_asgi", api, tmp_path) as (server, client), ThreadPoolExecutor() as pool:
        reply = pool.submit(client.get, "/slow")
        eventually(lambda: "A slow request has begun" in server.output())
        assert server.stop() == -signal.SIGTERM
        ok(reply.result())
    assert sites.recorded(api) == {"GET /slow 200": 1}
