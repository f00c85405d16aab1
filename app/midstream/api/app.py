"""Putting the routes together."""

from functools import cache

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from midstream.api.access import Access
from midstream.api.dashboard import dashboard_routes
from midstream.api.describing import Schema
from midstream.api.front import Front
from midstream.api.openapi import build_schema
from midstream.api.operation_routes import operation_routes
from midstream.api.problems import WrongMethod, from_validation
from midstream.api.query_routes import query_routes
from midstream.api.reference import render_reference
from midstream.api.service_metrics import Tally
from midstream.api.settings import Settings
from midstream.api.sketch_routes import sketch_routes
from midstream.api.tool_routes import tool_routes
from midstream.api.writes import WriteRoutes
from midstream.model.errors import Refusal
from midstream.service.catalog import Catalog
from midstream.service.querying import Querier
from midstream.stores.base import Store


def build_app(settings: Settings, store: Store, writes: WriteRoutes, tally: Tally) -> Front:
    limits = settings.limits
    api = FastAPI(openapi_url=None, redirect_slashes=False, generate_unique_id_function=lambda route: route.name)
    api.include_router(query_routes(Querier(store, limits)))
    api.include_router(sketch_routes(Catalog(store, limits), limits))
    api.include_router(tool_routes(limits))
    api.include_router(dashboard_routes())
    api.include_router(operation_routes(store, tally))

    @cache
    def schema() -> Schema:
        return build_schema(api)

    @api.get("/openapi.json", include_in_schema=False)
    async def openapi() -> Response:
        return JSONResponse(schema())

    @api.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return HTMLResponse(render_reference(schema()))

    # Both handlers raise, so that `Front` counts and answers every refusal in one way.
    @api.exception_handler(RequestValidationError)
    async def invalid_parameter(_: Request, error: RequestValidationError) -> Response:
        raise from_validation(error.errors(), in_query=True)

    @api.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        if error.status_code != 405:
            raise Refusal("not_found", "there is no such route; /docs lists the ones that there are")
        # Starlette knows only the methods of the first route that matched.
        paths = schema()["paths"]
        known = (paths[path] for path in paths if compile_path(path)[0].match(request.scope["path"]))
        raise WrongMethod([method.upper() for method in next(known, ["get"])])

    return Front(api, writes, Access(settings.tokens), limits, tally)
