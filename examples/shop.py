"""A small service whose latency goes to Midstream. Run it with `uvicorn --app-dir examples shop:app`."""

import asyncio
import random

from fastapi import FastAPI, HTTPException

from midstream.client import LatencyMiddleware

app = FastAPI()
app.add_middleware(LatencyMiddleware)

delays = random.Random(1)


async def work(median_ms: float) -> None:
    await asyncio.sleep(median_ms * delays.lognormvariate(0, 0.25) / 1000)


@app.get("/products/{product_id}")
async def product(product_id: int) -> dict[str, int]:
    if product_id > 95:
        raise HTTPException(404)
    await work(median_ms=20)
    return {"id": product_id}


@app.post("/checkout")
async def checkout() -> dict[str, bool]:
    await work(median_ms=100)
    return {"paid": True}
