"""`reproject`, beside the `reproject` package. Every case rotates a Galactic ring map to equatorial coordinates."""

import importlib.util
import sys
from pathlib import Path

import agreement
from harness import print_heading, print_row
from processes import HPXTOOL, MissingPeerError, measure

PEER = [sys.executable, Path(__file__).with_name("peer_reproject.py")]
REPROJECT = [*HPXTOOL, "reproject", "--to-frame", "equatorial"]
SKY = ["--pixel-size", 360 / 8192]
FIELD = ["--region", "83.6,22,8.4716", "--pixel-size", "1arcmin"]
# The grid, the least speed-up and the number of runs.
CASES = {"8192 x 4096 CAR": (SKY, 4, 1), "1024 x 1024 TAN": (FIELD, 2, None)}
WITHOUT_PEER = {
    "area, to 1024 x 1024 TAN": ["--method", "area", *FIELD],
    "bilinear, to a map of nside 2048": ["--projection", "healpix"],
}


def against_reproject(bench):
    if importlib.util.find_spec("reproject") is None:
        raise MissingPeerError("The reproject package", "Run `make oracles`.")
    bench.print_peer_heading()
    bench.make_map(2048, "ring")
    for name, (grid, target, repeats) in CASES.items():
        ours = [*REPROJECT, *grid, "--method", "bilinear", bench.map]
        measure([*ours, "--overwrite", template := bench.folder / "template.fits"])
        commands = [*ours, bench.image], [*PEER, bench.map, template, "bilinear", bench.out]
        bench.compare(f"{name}, nside 2048, bilinear", "the `reproject` package", *commands, target, repeats)
        difference = agreement.of_images(bench.image, bench.out, percent=99)
        bench.check_agreement(f"{name}: 99% of the values", difference, 1e-5)
    print_heading("nside 2048, without a peer", "hpxtool s", "hpxtool MB")
    commands = {name: [*REPROJECT, *options, bench.map, bench.image] for name, options in WITHOUT_PEER.items()}
    for name, (seconds, peak) in bench.time_alternately(commands, 1).items():
        print_row(name, seconds, bench.megabytes(peak, 500))


SECTIONS = {"reproject": against_reproject}
