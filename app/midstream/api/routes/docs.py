"""The page at /docs: Swagger UI, with every file from this server.

Its addresses are all relative, so that it works behind a proxy that adds a prefix to the path.
"""

import asyncio
from importlib.resources import files

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from midstream.model.errors import Refusal

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Midstream API</title>
<link rel="icon" href="static/icon.svg">
<link rel="stylesheet" href="docs/swagger-ui.css">
<noscript>This page needs JavaScript. The routes are also in <a href="openapi.json">openapi.json</a>.</noscript>
<div id="page"></div>
<script src="docs/swagger-ui-bundle.js"></script>
<script src="docs/start.js"></script>
"""
_START = """const servers = [{ url: new URL(".", location.href).href.slice(0, -1) }];
fetch("openapi.json")
  .then((reply) => reply.json())
  .then((spec) => SwaggerUIBundle({ dom_id: "#page", spec: { ...spec, servers }, deepLinking: true }));
"""
_PACKAGED = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}
# A token is typed into this page, so the browser is told to let it reach no other host, whatever its script may do.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"}


def docs_routes() -> APIRouter:
    router = APIRouter(include_in_schema=False)
    # One copy for all replies, read when it is first asked for.
    held = {"start.js": _START.encode()}

    @router.get("/docs")
    async def docs() -> Response:
        return HTMLResponse(_PAGE, headers=_HEADERS)

    @router.get("/docs/{name}")
    async def docs_file(name: str) -> Response:
        if name in _PACKAGED and name not in held:
            held[name] = await asyncio.to_thread((files("fastapi_swagger.resources") / name).read_bytes)
        if name not in held:
            raise Refusal("not_found", "the page at /docs has no such file")
        return Response(held[name], headers=_HEADERS, media_type=_PACKAGED.get(name, "text/javascript"))

    return router
