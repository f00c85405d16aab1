"""An application records its requests and reads them back. check-install runs it, with a name for the sketch."""

import sys

import redis  # noqa: F401
import uvicorn  # noqa: F401
from fastapi import FastAPI
from fastapi.testclient import TestClient

from midstream.client import Client, LatencyMiddleware, Recorder

name = sys.argv[1]
app, shop = FastAPI(), FastAPI()
for each in (app, shop):
    each.get("/orgs/{org}/x")(lambda org: org)
app.mount("/shops/{shop}", shop)
app.add_middleware(LatencyMiddleware, name=name, recorder=Recorder(interval=3600))

with TestClient(app) as visitor:
    for path in ("/orgs/orgs/x", "/shops/shops/orgs/1/x", "/openapi.json"):
        visitor.get(path).raise_for_status()
with Client() as client:
    routes = {group.labels["route"]: group.count for group in client.count(name, by="route").groups}
if routes != {"/orgs/{org}/x": 1, "/shops/{shop}/orgs/{org}/x": 1, "/openapi.json": 1}:
    sys.exit(f"the routes are {routes}")
