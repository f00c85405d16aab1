"""Putting the routes together."""

import asyncio
import threading
from functools import cache

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.routing import compile_path

from midstream.api.access import Access
from midstream.api.front import Front
from midstream.api.problems import WrongMethod, from_validation
from midstream.api.routes.backups import backup_routes
from midstream.api.routes.docs import docs_routes
from midstream.api.routes.operations import operation_routes
from midstream.api.routes.queries import query_routes
from midstream.api.routes.sketches import sketch_routes
from midstream.api.routes.tools import tool_routes
from midstream.api.routes.writes import WriteRoutes
from midstream.api.schema.describing import Schema
from midstream.api.schema.openapi import build_schema
from midstream.dashboard.routes import dashboard_routes
from midstream.exposition.service import Tally
from midstream.model.errors import Refusal
from midstream.model.limits import Limits
from midstream.service.catalog import Catalog
from midstream.service.querying import Querier
from midstream.stores.base import Store


def build_app(store: Store, writes: WriteRoutes, access: Access, limits: Limits, tally: Tally) -> Front:
    api = FastAPI(openapi_url=None, redirect_slashes=False, generate_unique_id_function=lambda route: route.name)
    api.include_router(query_routes(Querier(store, limits), limits))
    api.include_router(sketch_routes(Catalog(store, limits), limits))
    api.include_router(backup_routes(store, limits))
    api.include_router(tool_routes(limits))
    api.include_router(dashboard_routes())
    api.include_router(docs_routes())
    api.include_router(operation_routes(store, limits, tally))

    building, built = threading.Lock(), cache(lambda: build_schema(api))

    def schema() -> Schema:
        with building:  # FastAPI fails when two threads describe its routes at once.
            return built()

    @cache
    def encoded_schema() -> bytes:
        return to_json(schema())

    @api.get("/openapi.json", include_in_schema=False)
    async def openapi() -> Response:
        return Response(await asyncio.to_thread(encoded_schema), media_type="application/json")

    # Both handlers raise, so that `Front` counts and answers every refusal in one way.
    @api.exception_handler(RequestValidationError)
    async def invalid_parameter(_: Request, error: RequestValidationError) -> Response:
        raise from_validation(error.errors(), in_query=True)

    @api.exception_handler(HTTPException)
    async def no_route(request: Request, error: HTTPException) -> Response:
        if error.status_code != 405:
            raise Refusal("not_found", "there is no such route; /docs lists the ones that there are")
        # Starlette knows only the methods of the first route that matched.
        paths = (await asyncio.to_thread(schema))["paths"]
        known = (paths[path] for path in paths if compile_path(path)[0].match(request.scope["path"]))
        raise WrongMethod([method.upper() for method in next(known, ["get"])])

    return Front(api, writes, access, limits, tally)
