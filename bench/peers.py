"""The two Python servers that Midstream is measured against: `python -m bench.peers floor|baseline PORT`."""

import sys

import numpy as np
import uvicorn
from datasketches import kll_doubles_sketch
from fastapi import FastAPI
from pydantic import BaseModel

# The k at which DataSketches claims a rank error of 0.005.
K = 560

_requests = 0


async def floor(scope, receive, send) -> None:
    """Reads the body and does nothing with it."""
    global _requests
    _requests += scope["method"] == "POST"
    while (await receive()).get("more_body"):
        pass
    body = b"%d" % _requests
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"%d" % len(body))]})
    await send({"type": "http.response.body", "body": body})


class Values(BaseModel):
    values: list[float]
    labels: dict[str, str] = {}


baseline = FastAPI()
_sketch = kll_doubles_sketch(K)


@baseline.post("/v1/sketches/{name}/values")
async def add_values(name: str, body: Values) -> dict[str, int]:
    _sketch.update(np.array(body.values))
    return {"accepted": len(body.values)}


@baseline.get("/count")
async def count() -> int:
    return _sketch.n


if __name__ == "__main__":
    # With the options that Midstream gives uvicorn.
    quiet = {"access_log": False, "proxy_headers": False, "server_header": False, "lifespan": "off", "ws": "none"}
    uvicorn.run(globals()[sys.argv[1]], port=int(sys.argv[2]), **quiet)
