import io
from contextlib import closing, suppress
from wsgiref.util import FileWrapper
from wsgiref.validate import validator

import pytest
from werkzeug.test import create_environ

from midstream.client import Recorder, WSGILatencyMiddleware, wsgi
from tests.support import sites

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


def begin(app, path, method="GET", **more):
    return app(create_environ(path, method=method) | more, lambda *_: None)


def fetch(app, *arguments, **more):
    with suppress(ZeroDivisionError, RuntimeError), closing(begin(app, *arguments, **more)) as body:
        return b"".join(body)


@pytest.mark.parametrize("make_site", [sites.flask_site, sites.django_site])
def test_latency_is_labelled_by_template_method_and_status(api, make_site):
    site = make_site()
    with Recorder(api.url) as recorder:
        options = {"recorder": recorder, "labels": {"site": "a"}, "exclude": ["/gesund/ü*"]}
        app = WSGILatencyMiddleware(lambda environ, respond: site(dict(environ), respond), **options)
        for path in ["/orgs/orgs/x", "/orgs/é/x", "/boom", "/nothing", "/gesund/über", "/stream/0", "/stream/1"]:
            fetch(app, path)
        assert fetch(validator(app), "/stream") == b"..."
    assert sites.recorded(api, label="site=a") == {
        "GET /orgs/<org>/x 200": 2,
        "GET /boom 500": 1,
        "GET unmatched 404": 1,
        "GET /stream 200": 1,
        # The status that the client got: the server still sends its own if nothing has gone out.
        "GET /stream/<int:breaks_after> 500": 1,
        "GET /stream/<int:breaks_after> 200": 1,
    }


def test_flask_names_the_route_of_a_wrong_method_and_of_an_exception_that_it_passes_on(api):
    app = sites.flask_site()
    app.config["PROPAGATE_EXCEPTIONS"] = True
    with Recorder(api.url) as recorder:
        app.wsgi_app = WSGILatencyMiddleware(app.wsgi_app, recorder=recorder)
        with pytest.raises(ZeroDivisionError):
            begin(app, "/boom")
        fetch(app, "/upload", "BREW")
    assert sites.recorded(api) == {"GET /boom 500": 1, "other /upload 405": 1}


def test_a_stream_is_timed_to_its_end_and_closed_even_if_abandoned(api, monkeypatch):
    now, closed = [0], []
    monkeypatch.setattr(wsgi, "perf_counter_ns", lambda: now[0] * 10**6)

    class Stream:
        def __init__(self, environ, respond):
            respond("200 OK", [])

        def __iter__(self):
            for _ in range(3):
                now[0] += 10
                yield b"."

        def close(self):
            now[0] += 1000
            closed.append(self)

    with Recorder(api.url) as recorder:
        app = WSGILatencyMiddleware(Stream, recorder=recorder)
        fetch(app, "/")
        with closing(begin(app, "/")) as body:
            next(iter(body))
        begin(app, "/").close()
    answer = api.ask("http_request_ms", "quantiles", q=[0, 0.5, 1])
    assert ([one["value"] for one in answer["quantiles"]], answer["count"], len(closed)) == ([0, 10, 30], 3, 3)


@pytest.mark.parametrize("make_site", [sites.flask_site, sites.django_site])
def test_the_server_gets_its_own_file_wrapper_back(api, make_site):
    with Recorder(api.url) as recorder:
        app = WSGILatencyMiddleware(make_site(), recorder=recorder)
        with closing(begin(app, "/file", **{"wsgi.file_wrapper": FileWrapper})) as body:
            assert type(body) is FileWrapper
    assert sites.recorded(api) == {"GET /file 200": 1}


READERS = {
    "all": lambda stream: stream.read(),
    "pieces": lambda stream: b"".join(iter(lambda: stream.read(4), b"")),
    "lines": lambda stream: b"".join(stream.readlines()),
    "first line": lambda stream: stream.readline(),
    "first bytes": lambda stream: stream.read(2),
}


def test_only_a_body_that_ends_too_soon_is_a_499(api):
    def echo(environ, respond):
        respond("200 OK", [])
        return [READERS[environ["PATH_INFO"][1:]](environ["wsgi.input"])]

    with Recorder(api.url) as recorder:
        for reader, read in READERS.items():
            for sent in (b"ab\ncd\nef", b"ab\ncd"):
                app = WSGILatencyMiddleware(echo, recorder=recorder, labels={"reader": reader, "sent": len(sent)})
                upload = {"CONTENT_LENGTH": "8", "wsgi.input": io.BytesIO(sent)}
                assert fetch(app, f"/{reader}", "POST", **upload) == read(io.BytesIO(sent))
    groups = api.ask("http_request_ms", by=["reader", "sent"], label="status=499")["groups"]
    assert [group["labels"] for group in groups] == [{"reader": one, "sent": "5"} for one in ("all", "lines", "pieces")]
