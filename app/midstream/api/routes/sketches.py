"""The routes that create, change, list, describe and delete sketches."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import ValidationError

from midstream.api.body import read_body
from midstream.api.media import json_body
from midstream.api.problems import from_validation
from midstream.api.requests import IN_SCOPE
from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import COMMON, OF_A_BODY, Schema, json_content, problems, reply
from midstream.api.schema.inputs import Name
from midstream.model.config import make_config
from midstream.model.labels import parse_selector
from midstream.model.limits import Limits
from midstream.service.catalog import Catalog

NoParameters = Annotated[inputs.Parameters, Query()]

_EXAMPLE = {"name": "checkout_ms", **make_config({}, Limits()).to_json(), "series": 2, "bytes": 48210}


def _sketch(meaning: str) -> Schema:
    return reply(meaning, outputs.Sketch, _EXAMPLE)


def sketch_routes(catalog: Catalog, limits: Limits) -> APIRouter:
    router = APIRouter(tags=["Sketches"])

    async def fields(request: Request, model: type[inputs.Body]) -> dict[str, Any]:
        headers = dict(request.scope["headers"])
        document = await json_body(headers, await read_body(request.scope[IN_SCOPE], limits.max_body_bytes))
        try:
            return model.model_validate(document).model_dump(exclude_unset=True)
        except ValidationError as error:
            raise from_validation(error.errors(), in_query=False) from None

    @router.get(
        "/v1/sketches",
        openapi_extra={
            "responses": {
                "200": reply("A page, in order of name.", outputs.SketchPage, {"sketches": [_EXAMPLE], "next": None}),
                **problems(*COMMON),
            }
        },
    )
    async def list_sketches(asked: Annotated[inputs.ListParameters, Query()]) -> Response:
        return JSONResponse(await catalog.page(asked.prefix, asked.cursor, asked.limit))

    @router.put(
        "/v1/sketches/{name}",
        openapi_extra={
            "requestBody": {"content": json_content(inputs.ConfigBody, {"epsilon": 0.002, "expire_after": "1d"})},
            "responses": {
                "200": _sketch("It exists already, with this configuration."),
                "201": _sketch("It was created."),
                **problems(*COMMON, *OF_A_BODY, 404, 409),
            },
        },
    )
    async def create_sketch(name: Name, request: Request, _: NoParameters) -> Response:
        """Needed only for other settings than the defaults: the first write creates a sketch too."""
        created = await catalog.create(name, await fields(request, inputs.ConfigBody))
        return JSONResponse(await catalog.describe(name), 201 if created else 200)

    @router.patch(
        "/v1/sketches/{name}",
        openapi_extra={
            "requestBody": {"content": json_content(inputs.ChangeBody, {"window": {"keep": "6h"}})},
            "responses": {"200": _sketch("The sketch as it is now."), **problems(*COMMON, *OF_A_BODY, 404, 409)},
        },
    )
    async def change_sketch(name: Name, request: Request, _: NoParameters) -> Response:
        """Changes `labels`, `export`, `expire_after` or `window.keep`, and keeps the data."""
        await catalog.change(name, await fields(request, inputs.ChangeBody))
        return JSONResponse(await catalog.describe(name))

    @router.get(
        "/v1/sketches/{name}",
        openapi_extra={"responses": {"200": _sketch("Its configuration and size."), **problems(*COMMON, 404)}},
    )
    async def describe_sketch(name: Name, _: NoParameters) -> Response:
        return JSONResponse(await catalog.describe(name))

    names = reply(
        "In order of name.", outputs.LabelNames, {"name": "checkout_ms", "labels": [{"name": "host", "values": 2}]}
    )

    @router.get("/v1/sketches/{name}/labels", openapi_extra={"responses": {"200": names, **problems(*COMMON, 404)}})
    async def list_labels(name: Name, _: NoParameters) -> Response:
        """The names of its series' labels, which are what `by` can take."""
        return JSONResponse(await catalog.labels(name))

    @router.delete("/v1/sketches/{name}", status_code=204, openapi_extra={"responses": problems(*COMMON, 404)})
    async def delete_sketch(name: Name, asked: Annotated[inputs.DeleteParameters, Query()]) -> Response:
        """Deletes the sketch or, with `label`, only its matching series."""
        await catalog.delete(name, parse_selector(asked.label))
        return Response(status_code=204)

    return router
