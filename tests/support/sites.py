"""The same small site in Flask and in Django, for tests of the middlewares, in this process or under a real server."""

import io
import os
import time

import django
import flask
from django.conf import settings
from django.conf.urls.i18n import i18n_patterns
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import FileResponse, HttpResponse, StreamingHttpResponse
from django.urls import include, path, re_path


def recorded(api, **selection):
    """Counts by method, route and status."""
    groups = api.ask("http_request_ms", by=["route", "method", "status"], **selection)["groups"]
    return {" ".join(group["labels"].values()): group["count"] for group in groups}


def _chunks(breaks_after=None):
    for at in range(3):
        if at == breaks_after:
            raise RuntimeError("the stream broke")
        yield b"."


def flask_site():
    app, orgs = flask.Flask(__name__), flask.Blueprint("orgs", __name__)
    orgs.add_url_rule("/x", "x", lambda org: str(os.getpid()))
    app.register_blueprint(orgs, url_prefix="/orgs/<org>")
    app.add_url_rule("/boom", "boom", lambda: 1 / 0)
    app.add_url_rule("/stream", "stream", lambda: _chunks())
    app.add_url_rule("/stream/<int:breaks_after>", "broken", _chunks)
    app.add_url_rule("/file", "file", lambda: flask.send_file(__file__))
    app.add_url_rule("/upload", "upload", lambda: flask.request.get_data(), methods=["POST"])
    return app


def _pid(request, **_):
    return HttpResponse(str(os.getpid()))


def _slow_pid(request):
    os.write(2, b"A slow request has begun\n")
    time.sleep(0.6)
    return _pid(request)


def _configure_django():
    if settings.configured:
        return
    settings.configure(
        ROOT_URLCONF=__name__,
        ALLOWED_HOSTS=["*"],
        LOGGING_CONFIG=None,
        MIDDLEWARE=["django.middleware.locale.LocaleMiddleware"],
    )
    django.setup()
    urlpatterns.extend(i18n_patterns(path("hello", _pid)))


urlpatterns = [
    path("orgs/<org>/", include([path("x", _pid)])),
    re_path(r"^years/(?P<year>[0-9]{4})/$", _pid),
    path("boom", lambda request: 1 / 0),
    path("stream", lambda request: StreamingHttpResponse(_chunks())),
    path("stream/<int:breaks_after>", lambda request, breaks_after: StreamingHttpResponse(_chunks(breaks_after))),
    path("slow", _slow_pid),
    path("file", lambda request: FileResponse(io.FileIO(__file__))),
    path("upload", lambda request: HttpResponse(request.body)),
]


def django_site():
    _configure_django()
    return get_wsgi_application()


def django_asgi():
    _configure_django()
    return get_asgi_application()
