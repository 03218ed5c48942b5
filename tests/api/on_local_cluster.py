"""Compute lazy results on a LocalCluster of processes, each of which can reach only 127.0.0.1.

python on_local_cluster.py MAP, in a folder that has climate.nc
"""

import sys
import warnings
from pathlib import Path

import distributed
import healpy
import numpy as np
import xarray
from distributed.comm import inproc
from numpy.testing import assert_allclose

import hpxtool

HOST = "127.0.0.1"


def allow_only_loopback(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if host != HOST:
        Path("blocked").touch()
        raise PermissionError(f"{host} is not the loopback address")


sys.addaudithook(allow_only_loopback)  # each worker imports this module too
inproc.global_manager._ip = HOST  # or Dask would find its own address by aiming a socket at a public one


def main(path):
    warnings.simplefilter("ignore", hpxtool.HpxNotice)
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": HOST, "protocol": "tcp://", "dashboard_address": None}
    settings |= {"scheduler_kwargs": {"dashboard_address": f"{HOST}:0"}, "worker_dashboard_address": None}
    with distributed.LocalCluster(processes=True, **settings) as cluster, distributed.Client(cluster) as client:
        sky = healpy.read_map(path).astype(float)
        opened = xarray.open_dataset(path, engine="hpxtool", chunks={})
        assert_allclose(opened.I_STOKES.mean().compute(), sky.mean(), rtol=1e-5)
        squares = hpxtool.open(opened.I_STOKES**2).to_nside(4).to_xarray()
        assert_allclose(squares.I_STOKES.compute(), healpy.ud_grade(sky**2, 4), rtol=1e-5)

        # The blocks of a persisted dataset exist only on the workers.
        loaded = xarray.load_dataset("climate.nc")[["tas"]]
        persisted, south = loaded.chunk(time=2, cell=256).persist(), np.arange(768) >= 300
        lower = hpxtool.open(persisted).mask(south).to_nside(2)
        expected = loaded.tas.where(south).coarsen(cell=16).mean()
        assert_allclose(lower.to_xarray().compute().tas, expected, rtol=1e-6)
        assert_allclose(lower.collapse("time=max").to_xarray().tas[0].compute(), expected.max("time"), rtol=1e-6)
        images = (hpxtool.reproject(each, pixel_size=15).compute() for each in (persisted, loaded))
        xarray.testing.assert_allclose(*images)

        merged = hpxtool.merge([path]).to_xarray().chunk()
        assert_allclose(merged.I_STOKES.compute(), sky)
        assert any(client.run(lambda: "hpxtool.api.dask_blocks" in sys.modules).values())
    print("The workers gave the right values.")


if __name__ == "__main__":
    main(sys.argv[1])
