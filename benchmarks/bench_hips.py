"""`hips` compared with Hipsgen, `ungrid` of a HiPS, and how soon `view` is ready."""

import shutil
import signal
import statistics
import subprocess
import sys
import time
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import agreement
from harness import print_heading, print_row
from processes import HPXTOOL, MissingPeerError, measure

JAR = Path("/usr/share/java/aladin.jar")
# Hipsgen would call its publisher, so it gets a network with the loopback alone.
HIPSGEN = [
    *("unshare", "-rn", "sh", "-c", 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up && exec "$@"', "sh"),
    *("java", "-Djava.awt.headless=true", "-jar", JAR, "-hipsgen", "creator_did=EXA/P/bench"),
]
COMPARED_TILE = "Norder2/Dir0/Npix77.fits"
TIMES_FASTER = 5
VIEW_SECONDS = 3


def against_hipsgen(bench):
    if not JAR.is_file():
        raise MissingPeerError("Hipsgen", "Run `.ci/browser-tools`.")
    bench.print_peer_heading()
    bench.make_map(2048, "ring")
    tiles = bench.folder / "tiles"
    theirs, their_peak = _time_writing(tiles, [*HIPSGEN, f"in={bench.map}", f"out={tiles}", "MAPTILES", "PNG"], 1)
    shutil.copy(tiles / COMPARED_TILE, bench.out)
    ours, peak = _time_writing(tiles, [*HPXTOOL, "hips", bench.map, tiles], bench.repeats)
    case, faster = "`hips`, FITS and PNG, nside 2048, ring", bench.at_least(theirs / ours, TIMES_FASTER)
    print_row(case, "Hipsgen", theirs, ours, faster, f"{their_peak:.0f}", bench.megabytes(peak))
    bench.check_agreement("Hipsgen: one tile", agreement.of_images(tiles / COMPARED_TILE, bench.out), 1e-6)


def viewing_and_reading(bench):
    """The larger map shows whether memory stays flat."""
    print_heading("HiPS", "ordering", "s", "MB")
    tiles = bench.folder / "tiles"
    for nside, ordering, repeats in ((2048, "ring", bench.repeats), (4096, "nested", 1)):
        bench.make_map(nside, ordering)
        seconds, peak = _summary([_time_view(bench.map) for _ in range(repeats)])
        shown = bench.at_most(seconds, VIEW_SECONDS) if nside == 2048 else seconds
        print_row(f"`view` ready, nside {nside}", ordering, shown, bench.megabytes(peak))
        seconds, peak = _time_writing(tiles, [*HPXTOOL, "hips", bench.map, tiles], 1)
        print_row(f"`hips`, FITS and PNG, nside {nside}", ordering, seconds, bench.megabytes(peak))
        seconds, peak = bench.time_alternately({"back": [*HPXTOOL, "ungrid", tiles, bench.out]}, repeats)["back"]
        print_row(f"`ungrid` of it, nside {nside}", ordering, seconds, bench.megabytes(peak))


def _time_writing(folder, command, repeats):
    runs = []
    for _ in range(repeats):
        shutil.rmtree(folder, ignore_errors=True)
        runs.append(measure(command))
        # Hipsgen exits 0 after a failure. The deepest order is 3 for every map here.
        if len(list(folder.glob("Norder3/Dir*/Npix*.fits"))) != 12 * 4**3:
            sys.exit(f"Tiles are missing after: {' '.join(map(str, command))}")
    return _summary(runs)


def _time_view(path):
    """Return the seconds until the page and its first picture arrive, and the peak megabytes after zooming in."""
    start = time.perf_counter()
    with subprocess.Popen([*HPXTOOL, "view", "--no-browser", path], stdout=subprocess.PIPE, text=True) as process:
        try:
            server = HTTPConnection(urlsplit(process.stdout.readline().strip()).netloc)
            _fetch(server, "", "properties", "Moc.fits", "Norder3/Allsky.png")
            seconds = time.perf_counter() - start
            _fetch(server, *(f"Norder{order}/Dir0/Npix{index}.png" for order in range(4) for index in range(12)))
            status = Path(f"/proc/{process.pid}/status").read_text()
        finally:
            process.send_signal(signal.SIGTERM)
    return seconds, int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _fetch(server, *names):
    for name in names:
        server.request("GET", f"/{name}")
        with server.getresponse() as response:
            if response.status != 200 or not response.read():
                sys.exit(f"view did not serve {name}.")


def _summary(runs):
    return statistics.median(seconds for seconds, _ in runs), max(peak for _, peak in runs)


SECTIONS = {"hipsgen": against_hipsgen, "hips": viewing_and_reading}
