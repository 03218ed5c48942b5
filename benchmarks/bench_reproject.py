"""`reproject`, beside the `reproject` package. Every case rotates a Galactic ring map to equatorial coordinates."""

import importlib.util
import sys
from pathlib import Path

import agreement
from harness import print_heading, print_row
from processes import HPXTOOL, MissingPeerError

PEER = [sys.executable, Path(__file__).with_name("peer_reproject.py")]
REPROJECT = [*HPXTOOL, "reproject", "--to-frame", "equatorial"]
SKY = ["--pixel-size", 360 / 8192]
FIELD = ["--region", "83.6,22,8.4716", "--pixel-size", "1arcmin"]
# The nside, the grid, the least speed-up and the most megabytes.
CASES = {
    "8192 x 4096 CAR, nside 2048": (2048, SKY, 4, 500),
    "1024 x 1024 TAN, nside 2048": (2048, FIELD, 1, 300),
    "1024 x 1024 TAN, nside 8192": (8192, FIELD, 1, 300),
}
WITHOUT_PEER = {
    "area, to 1024 x 1024 TAN": ["--method", "area", *FIELD],
    "bilinear, to a map of nside 2048": ["--projection", "healpix"],
}


def against_reproject(bench):
    if importlib.util.find_spec("reproject") is None:
        raise MissingPeerError("The reproject package", "Run `make oracles`.")
    print_heading("case", "method", "reproject s", "hpxtool s", "times faster", "reproject MB", "hpxtool MB")
    for name, (nside, grid, speed_up, megabytes) in CASES.items():
        bench.make_map(nside, "ring")
        for method in ("nearest", "bilinear"):
            commands = {
                "hpxtool": [*REPROJECT, *grid, "--method", method, bench.map, bench.image],
                "reproject": [*PEER, bench.map, bench.image, method, bench.out],
            }
            (ours, peak), (theirs, their_peak) = bench.time_alternately(commands, min(bench.repeats, 3)).values()
            faster = bench.at_least(theirs / ours, speed_up)
            print_row(name, method, theirs, ours, faster, f"{their_peak:.0f}", bench.megabytes(peak, megabytes))
            difference = agreement.of_images(bench.image, bench.out, percent=99)
            bench.check_agreement(
                f"{name}, {method}: 99% of the values", difference, 0 if method == "nearest" else 1e-5
            )
    bench.make_map(2048, "ring")
    print_heading("nside 2048, without a peer", "hpxtool s", "hpxtool MB")
    commands = {name: [*REPROJECT, *options, bench.map, bench.image] for name, options in WITHOUT_PEER.items()}
    for name, (seconds, peak) in bench.time_alternately(commands, min(bench.repeats, 3)).items():
        print_row(name, seconds, bench.megabytes(peak, 500))


SECTIONS = {"reproject": against_reproject}
