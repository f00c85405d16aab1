"""Runs Midstream and the shop, sends the shop some traffic, and prints its medians."""

import argparse
import asyncio
import os
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

SHOPPERS = 8


@contextmanager
def running(*arguments: str, port: int) -> Iterator[str]:
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port)) == 0:
            sys.exit(f"Port {port} is taken; stop what uses it, or see --help.")
    # In a session of its own, so that Ctrl-C reaches only this program, which stops them in order.
    child = subprocess.Popen([sys.executable, "-m", *arguments, "--port", str(port)], start_new_session=True)
    try:
        while True:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if child.poll() is not None:
                sys.exit(f"{arguments[0]} did not start.")
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        child.terminate()
        child.wait()


async def browse(shop: str, seconds: float, choices: random.Random) -> None:
    async def shopper(client: httpx.AsyncClient) -> None:
        while time.monotonic() < end:
            await client.get(f"/products/{choices.randint(1, 100)}")
            if choices.random() < 0.3:
                await client.post("/checkout")

    end = time.monotonic() + seconds
    async with httpx.AsyncClient(base_url=shop, trust_env=False) as client:
        await asyncio.gather(*[shopper(client) for _ in range(SHOPPERS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8750, help="Midstream's")
    parser.add_argument("--shop-port", type=int, default=8751)
    parser.add_argument("--seconds", type=int, default=600, help="how long to run")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    shop_command = ["uvicorn", "--app-dir", str(Path(__file__).parent), "shop:app", "--log-level", "warning"]
    choices = random.Random(2)
    with suppress(KeyboardInterrupt), running("midstream", "serve", port=arguments.port) as url:
        os.environ["MIDSTREAM_URL"] = url
        with running(*shop_command, port=arguments.shop_port) as shop:
            print(f"The shop waits 20 ms for a product and 100 ms for a checkout. Watch at {url}; Ctrl-C ends it.")
            for done in range(0, arguments.seconds, 5):
                asyncio.run(browse(shop, min(5, arguments.seconds - done), choices))
                print(flush=True)
                query = ["query", "http_request_ms", "--window", "5m", "--by", "route", "--by", "status"]
                subprocess.run([sys.executable, "-m", "midstream", *query], check=False)


if __name__ == "__main__":
    main()
