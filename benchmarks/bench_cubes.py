"""`--collapse` beside CDO, and data at a URL beside xarray with fsspec."""

import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import agreement
from harness import CDO, print_heading, print_row, remove, require_cdo
from processes import HPXTOOL, MissingPeerError, measure

HERE = Path(__file__).parent
XARRAY_STEP = "import sys, xarray; xarray.open_zarr(sys.argv[1]).sel(time=['2020-01-02T06']).to_netcdf(sys.argv[2])"


def collapse(bench):
    require_cdo()
    bench.print_peer_heading()
    ours, theirs, source = (bench.folder / f"{name}.nc" for name in ("ours", "theirs", "planes"))
    for label, blanks in (("480 planes", []), ("480 planes, with blanks", ["blanks"])):
        measure([sys.executable, HERE / "make_planes.py", source, 480, "nested", *blanks])
        commands = [*HPXTOOL, "ungrid", "--collapse", "time=mean", source, ours], [CDO, "-s", "timmean", source, theirs]
        bench.compare(f"`--collapse time=mean`, {label}", "CDO `timmean`", *commands, 0.6)
        bench.check_agreement(f"The mean of {label}", agreement.of_planes(ours, theirs), 0.001)
        remove(source)


@contextmanager
def served(folder):
    """Yield the URL of a folder on the loopback address, and the file that lists the path and size of each answer."""
    log = folder / "requests.log"
    with subprocess.Popen(
        [sys.executable, HERE / "serve.py", folder, log], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().strip(), log
        finally:
            server.terminate()


def answers(command, log):
    remove(Path(command[-1]))
    log.write_text("")
    seconds, _ = measure(command)
    return seconds, [(path, int(size)) for path, size in map(str.split, log.read_text().splitlines())]


def remote(bench):
    if not (find_spec("fsspec") and find_spec("aiohttp")):
        raise MissingPeerError("fsspec with aiohttp", "Run `pip install fsspec aiohttp`.")
    ours, theirs = bench.folder / "ours.nc", bench.folder / "theirs.nc"
    measure([sys.executable, HERE / "make_planes.py", bench.folder / "planes.zarr", 48, "nested"])
    bench.make_map(2048, "nested")
    measure([*HPXTOOL, "hips", "--format", "fits", bench.map, bench.folder / "hips"])
    with served(bench.folder) as (url, log):
        bench.print_peer_heading()
        step = [*HPXTOOL, "ungrid", "--at", "time=2020-01-02T06", f"{url}/planes.zarr", ours]
        peer = [sys.executable, "-c", XARRAY_STEP, f"{url}/planes.zarr", theirs]
        bench.compare("one time step of Zarr, 50 ms of latency", "xarray + fsspec", step, peer, 1)
        bench.check_agreement("One time step", agreement.of_planes(ours, theirs), 0)
        chunks = [path for path, _ in answers(step, log)[1] if "/tas/" in path]
        bench.check_agreement("Chunks fetched beyond the 12 that hold the time step", abs(len(chunks) - 12), 0)

        print_heading("`grid` of nside 2048 (201 MB)", "output MB", "downloaded MB", "requests", "s")
        for name in (bench.map.name, "hips"):
            for radius in (1, None):
                region = ["--region", f"83.6,22,{radius}"] if radius else []
                seconds, sent = answers([*HPXTOOL, "grid", *region, f"{url}/{name}", bench.out], log)
                sizes = bench.out.stat().st_size / 1e6, sum(size for _, size in sent) / 1e6
                print_row(f"{name}, {f'radius {radius}' if radius else 'whole'}", *sizes, len(sent), seconds)


SECTIONS = {"collapse": collapse, "remote": remote}
