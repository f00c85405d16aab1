"""Real servers on free loopback ports: Midstream in a thread with an injected clock, or any as a process."""

import asyncio
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import httpx
import pytest

from midstream.server.replica import Server

START = int(datetime.fromisoformat("2026-12-20T10:00:00Z").timestamp() * 1000)


class Clock:
    def __init__(self, now=START):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += round(seconds * 1000)


def free_port():
    """Below the range that the kernel gives to clients, and apart from other test workers' ports."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 10
    while True:
        free_port.taken += 1
        port = 20000 + worker * 1200 + (os.getpid() * 97 + free_port.taken) % 1200
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


free_port.taken = 0


def eventually(condition, seconds=30):
    """Wait for another process. The limit is far above the need: it only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := condition():
                return result
            problem = None
        except (OSError, httpx.TransportError) as error:
            problem = error
        if time.monotonic() > deadline:
            raise TimeoutError("the condition never held") from problem
        time.sleep(0.02)


def need(program):
    """The program's path. Its absence skips the test, except in CI, which must have installed it."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


class Api(httpx.Client):
    def __init__(self, url, timeout=60, **options):
        super().__init__(base_url=url, timeout=timeout, trust_env=False, verify=False, **options)
        self.url = url

    def create(self, name, **config):
        return ok(self.put(f"/v1/sketches/{name}", json=config), 201)

    def push(self, name, values, key=None, **fields):
        body = {"values": list(values), **fields}
        return self.post(f"/v1/sketches/{name}/values", json=body, headers=_keyed(key))

    def add(self, name, by, key=None, **fields):
        return self.post(f"/v1/sketches/{name}/increments", json={"by": by, **fields}, headers=_keyed(key))

    def ingest(self, *items, key=None, age=0):
        headers = _keyed(key) | ({"Midstream-Age": str(age)} if age else {})
        return self.post("/v1/ingest", json={"items": items}, headers=headers)

    def ask(self, name, question="median", **params):
        return ok(self.get(f"/v1/sketches/{name}/{question}", params=params))

    def count(self, name, **params):
        return self.ask(name, "count", **params)["count"]

    def describe(self, name):
        return ok(self.get(f"/v1/sketches/{name}"))


def _keyed(key):
    return {"Idempotency-Key": key} if key else {}


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def refused(response, status, code, *words):
    problem = ok(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert (problem["status"], problem["code"]) == (status, code), problem
    for word in words:
        assert word in problem["detail"]


@contextmanager
def in_thread(settings, store):
    """Yields an `Api` whose `maintain()` does the store's upkeep at once, on the server's own loop."""
    server = Server(settings, store)
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_until_complete, args=[server.serve()])
    thread.start()
    try:
        with Api(server.url) as api:
            api.call = lambda coroutine: asyncio.run_coroutine_threadsafe(coroutine, loop).result(60)
            api.maintain = lambda: api.call(store.maintain())
            api.store = store
            ok(api.get("/healthz"))
            yield api
    finally:
        server.stop()
        thread.join()
        loop.close()


def _environment(extra):
    """Without the settings of whoever runs the tests."""
    return {name: value for name, value in os.environ.items() if not name.startswith("MIDSTREAM_")} | (extra or {})


class Process:
    """A child with its output in a file. Leaving the `with` block ends it."""

    def __init__(self, command, log, env=None):
        self.command, self.log = [str(part) for part in command], log
        self.env = _environment(env)
        self.start()

    def start(self):
        with self.log.open("wb") as output:
            self.child = subprocess.Popen(self.command, stdout=output, stderr=output, env=self.env)

    def output(self):
        return self.log.read_text()

    def resident_bytes(self):
        return int(Path(f"/proc/{self.child.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def stop(self):
        self.child.terminate()
        return self.child.wait(30)

    def kill(self):
        self.child.kill()
        self.child.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


MIDSTREAM = [sys.executable, "-m", "midstream"]


class Replica(Process):
    """`midstream serve`, on the same port after a restart."""

    def __init__(self, folder, *flags, env=None, program=MIDSTREAM):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.api = Api(self.url)
        super().__init__([*program, "serve", "--port", self.port, *flags], folder / f"serve-{self.port}.log", env)

    def start(self):
        super().start()
        eventually(lambda: self.child.poll() is not None or re.search("Listening on", self.output()))
        assert self.child.poll() is None, self.output()

    def __exit__(self, *_):
        self.api.close()
        self.kill()


def run_midstream(*arguments, env=None, **options):
    command = [*MIDSTREAM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=_environment(env), **options)
