"""Serve a folder on the loopback address with 50 ms of latency, print its URL, and log each answer's path and size.

python benchmarks/serve.py FOLDER LOG
"""

import asyncio
import socket
import sys
from pathlib import Path

from aiohttp import web

LATENCY_SECONDS = 0.05


async def wait_and_log(request, response):
    await asyncio.sleep(LATENCY_SECONDS)
    with Path(sys.argv[2]).open("a") as log:
        print(request.path, response.content_length or 0, file=log)


if __name__ == "__main__":
    application = web.Application()
    application.router.add_static("/", sys.argv[1])
    application.on_response_prepare.append(wait_and_log)
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"http://127.0.0.1:{listener.getsockname()[1]}", flush=True)
    web.run_app(application, sock=listener, print=None)
