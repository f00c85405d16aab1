"""Serving the dashboard's files, which are in static/."""

from importlib.resources import files

from fastapi import APIRouter, Response

from midstream.model.errors import Refusal

_MEDIA = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}


def dashboard_routes() -> APIRouter:
    router = APIRouter(include_in_schema=False)
    held = {file.name: file.read_bytes() for file in (files(__package__) / "static").iterdir() if file.is_file()}

    @router.get("/static/{name}")
    async def static(name: str) -> Response:
        if name not in held:
            raise Refusal("not_found", "the dashboard has no such file")
        return Response(held[name], headers=_HEADERS, media_type=_MEDIA.get(name.rpartition(".")[2]))

    @router.get("/")
    async def dashboard() -> Response:
        return await static("index.html")

    return router
