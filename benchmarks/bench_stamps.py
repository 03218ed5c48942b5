"""`stamps`, beside a loop over healpy and release 0.3."""

import sys
from pathlib import Path

import numpy as np
from processes import HPXTOOL
from projection import random_sky

PEER = [sys.executable, Path(__file__).with_name("peer_making.py")]


def stamps(bench):
    bench.print_peer_heading()
    bench.make_map(2048, "ring")
    catalogue, ours, theirs = (bench.folder / name for name in ("rows.csv", "ours.npy", "theirs.npy"))
    np.savetxt(catalogue, np.transpose(random_sky(5000)), "%.6f", ",", header="glon,glat", comments="")
    commands = (
        [*HPXTOOL, "stamps", "--method", "nearest", bench.map, catalogue, ours],
        [*PEER, "stamps", bench.map, catalogue, theirs],
    )
    bench.compare("5,000 stamps of 65 x 65, nside 2048", "a loop over `GnomonicProj`", *commands, 2)
    bench.check_agreement("stamps: the fraction of values that differ", (np.load(ours) != np.load(theirs)).mean(), 1e-6)


SECTIONS = {"stamps": stamps}
