"""A scheduler, a worker or hpxtool itself, in a process that can reach only 127.0.0.1.

python loopback.py FOLDER scheduler | victim ADDRESS | survivor ADDRESS | hpxtool ARGUMENT...
"""

import asyncio
import os
import signal
import sys
import time
from pathlib import Path

HOST = "127.0.0.1"
folder, role, *arguments = sys.argv[1:]
folder = Path(folder)


def block_other_addresses(event, details):
    """Python calls this before it asks the system."""
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(details[1], tuple):
        host = details[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = details[0]
    else:
        return
    if host != HOST:
        with (folder / "blocked").open("a") as log:
            log.write(f"{role}: {event} {host}\n")
        raise PermissionError(f"{host} is not the loopback")


async def schedule():
    async with distributed.Scheduler(host=HOST, port=0, dashboard=False, dashboard_address=f"{HOST}:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()


async def work(address):
    settings = {"host": HOST, "dashboard": False, "dashboard_address": f"{HOST}:0", "local_directory": folder / role}
    async with distributed.Worker(address, nthreads=1, **settings) as worker:
        print("ready", flush=True)
        await worker.finished()


def stage_the_loss():
    """The victim is killed in its third chunk, and the survivor does nothing until then."""
    from hpxtool.formats.cf.dask_cluster import _Work

    store, stored = _Work._store, []

    def staged(self, variable, spans, values):
        stored.append(spans)
        if role == "victim" and len(stored) == 3:
            (self.flag.parent / variable.name / "0.partial").touch()
            (folder / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        deadline = time.monotonic() + 60
        while role == "survivor" and not (folder / "killed").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        store(self, variable, spans, values)

    _Work._store = staged


sys.addaudithook(block_other_addresses)
if role == "hpxtool":
    from hpxtool.cli.main import main
    from hpxtool.formats.arrays import batching
    from hpxtool.formats.cf import dask_cluster

    batching._BATCH_BYTES, dask_cluster.CONNECT_SECONDS = 1, int(arguments[0])
    main(arguments[1:])
else:
    import distributed
    from distributed.comm import inproc

    inproc.global_manager._ip = HOST  # or it would find its own address by aiming a socket at a public one
    if role in ("victim", "survivor"):
        stage_the_loss()
    asyncio.run(schedule() if role == "scheduler" else work(*arguments))
