"""The routes behind `midstream dump` and `midstream restore`. Both are POSTs, so both need the admin token."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import ValidationError

from midstream.api.body import read_body
from midstream.api.media import BINARY
from midstream.api.problems import from_validation
from midstream.api.requests import IN_SCOPE
from midstream.api.schema import inputs, outputs
from midstream.api.schema.describing import COMMON, OF_A_BODY, problems, reply
from midstream.api.schema.inputs import Name
from midstream.model.config import Config
from midstream.model.limits import Limits
from midstream.service.backups import Backups
from midstream.stores.base import Store

_BYTES = {BINARY: {"schema": {"type": "string", "format": "binary"}}}
_NEXT = {"description": "The `cursor` of the next piece, or `end`.", "required": True, "schema": {"type": "string"}}
_PIECE = {"description": "A piece.", "content": _BYTES, "headers": {"Midstream-Next": _NEXT}}
_UPLOADED = reply("How far the upload has come.", outputs.Uploaded, {"restored": False, "offset": 1048576})


def _check_config(config: Config) -> None:
    """A stored configuration opens without the checks on types and ranges that a PUT's gets."""
    try:
        inputs.ConfigBody.model_validate(config.to_json())
    except ValidationError as error:
        raise from_validation(error.errors(), in_query=False).within("in its configuration, ") from None


def backup_routes(store: Store, limits: Limits) -> APIRouter:
    router = APIRouter(tags=["Backups"])
    backups = Backups(store.transfers, limits, _check_config)

    @router.post(
        "/v1/sketches/{name}/dump",
        response_class=Response,
        openapi_extra={"responses": {"200": _PIECE, **problems(*COMMON, 404, 409)}},
    )
    async def dump_sketch(name: Name, asked: Annotated[inputs.DumpParameters, Query()]) -> Response:
        """For `midstream dump`. Gives a snapshot file with some of the sketch's series, each as it was at one moment.
        It changes nothing. The header `Midstream-Next` is the `cursor` of the next piece, or `end`."""
        piece = await backups.dump(name, asked.cursor)
        return Response(piece.file, headers={"Midstream-Next": piece.cursor or "end"}, media_type=BINARY)

    @router.post(
        "/v1/sketches/{name}/restore",
        openapi_extra={
            "requestBody": {"content": _BYTES},
            "responses": {"200": _UPLOADED, **problems(*COMMON, *OF_A_BODY, 404, 409, 507)},
        },
    )
    async def restore_sketch(
        name: Name, request: Request, asked: Annotated[inputs.RestoreParameters, Query()]
    ) -> Response:
        """For `midstream restore`. The body is a piece of an upload: a snapshot file of this one sketch, which ends in
        a CRC-32 in place of its SHA-256. The last piece creates the sketch. Any piece may be sent again."""
        body = await read_body(request.scope[IN_SCOPE], limits.max_body_bytes)
        return JSONResponse((await backups.restore(name, asked.upload, asked.offset, body))._asdict())

    return router
