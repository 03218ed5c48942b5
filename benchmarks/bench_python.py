"""The Python API: arrays in one process beside healpy and reproject, and the memory that a large file needs."""

import importlib.util
import statistics
import sys
import time

import healpy
import numpy as np
from astropy.io import fits
from harness import print_heading, print_row
from processes import MissingPeerError

import hpxtool

SPEED_UP = 3
TAN = {"NAXIS": 2, "NAXIS1": 1024, "NAXIS2": 1024, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"}
TAN |= {"CRVAL1": 83.6, "CRVAL2": 22.0, "CRPIX1": 512.5, "CRPIX2": 512.5, "CDELT1": -1 / 60, "CDELT2": 1 / 60}
# The code of each process, which gets the path of the map, and the most megabytes that it may use.
LARGE_FILE_CASES = {
    "`open`, and a cut-out of radius 1 degree": (
        "import hpxtool; assert hpxtool.grid(hpxtool.open(path), region=(83.6, 22, 1))[0].data.size > 60_000",
        100,
    ),
    "the mean through xarray and Dask": (
        "import xarray; dataset = xarray.open_dataset(path, engine='hpxtool', chunks={})\n"
        "assert abs(dataset['T'].mean().compute()) < 0.01",
        400,
    ),
}


def in_one_process(bench):
    if importlib.util.find_spec("reproject") is None:
        raise MissingPeerError("The reproject package", "Run `make oracles`.")
    from reproject import reproject_from_healpix

    values, header = np.random.default_rng(1).standard_normal(12 * 2048**2, np.float32), fits.Header(TAN)
    cases = {
        "`to_nside(256).to_numpy()`": (
            "healpy.ud_grade",
            lambda: healpy.ud_grade(values, 256),
            lambda: hpxtool.open(values, ordering="ring").to_nside(256).to_numpy(),
        ),
        "`reproject` to 1024 x 1024 TAN in another frame": (
            "reproject_from_healpix",
            lambda: reproject_from_healpix((values, "galactic"), header, nested=False)[0],
            lambda: hpxtool.reproject(values, like=header, ordering="ring", frame="galactic")[0].data,
        ),
    }
    print_heading("a ring array of nside 2048, in one process", "peer", "peer s", "hpxtool s", "times faster")
    for name, (peer, *calls) in cases.items():
        expected, found = (call() for call in calls)  # which also imports what they need
        bench.check_agreement(f"{name}: 99% of the values", np.percentile(abs(found - expected), 99), 1e-4)
        runs = [[seconds_of(call) for call in calls] for _ in range(bench.repeats)]
        theirs, ours = map(statistics.median, zip(*runs, strict=True))
        print_row(name, peer, theirs, ours, bench.at_least(theirs / ours, SPEED_UP))


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def of_a_large_file(bench):
    print_heading("nside 8192, ring, whole process", "hpxtool s", "hpxtool MB")
    bench.make_map(8192, "ring")
    for name, (code, megabytes) in LARGE_FILE_CASES.items():
        command = [sys.executable, "-c", f"import sys; path = sys.argv[1]; {code}", bench.map, bench.out]
        ((seconds, peak),) = bench.time_alternately({name: command}).values()
        print_row(name, seconds, bench.megabytes(peak, megabytes))


SECTIONS = {"python": in_one_process, "python-memory": of_a_large_file}
