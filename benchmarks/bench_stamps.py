"""`stamps`, beside a loop over healpy and release 0.3."""

import sys
from pathlib import Path

import agreement
import healpy
import numpy as np
from harness import print_heading, print_row, random_sky
from processes import HPXTOOL, released_hpxtool

PEER = [sys.executable, Path(__file__).with_name("peer_making.py")]


def stamps(bench):
    released = released_hpxtool("0.3", bench.folder)
    bench.print_peer_heading()
    bench.make_map(2048, "ring")
    catalogue, ours, theirs = (bench.folder / name for name in ("rows.csv", "ours.npy", "theirs.npy"))

    _save_positions(catalogue, random_sky(5000))
    commands = (
        [*HPXTOOL, "stamps", "--method", "nearest", bench.map, catalogue, ours],
        [*PEER, "stamps", bench.map, catalogue, theirs],
    )
    bench.compare("5,000 stamps of 65 x 65, nearest", "a loop over `GnomonicProj`", *commands, 2)
    bench.check_agreement(
        "nearest: the fraction of values that differ", (np.load(ours) != np.load(theirs)).mean(), 1e-6
    )

    # The map is noise of about 1.5, and `area` is accurate to a few parts in a thousand.
    _save_positions(catalogue, random_sky(1000))
    for method, target, repeats, tolerance in (("area", 5, 1, 0.01), ("bilinear", 2, None, 1e-6)):
        arguments = ["stamps", "--size", 33, "--pixel-size", "5arcmin", "--method", method, bench.map, catalogue]
        commands = [*HPXTOOL, *arguments, ours], [*released, *arguments, theirs]
        bench.compare(f"1,000 stamps of 33 x 33 and 5 arcmin, {method}", "hpxtool 0.3", *commands, target, repeats)
        bench.check_agreement(method, agreement.differences(np.load(ours), np.load(theirs)).max(), tolerance)

    print_heading("one stamp of three columns, nside 2048", "hpxtool s", "hpxtool MB")
    bench.make_map(2048, "ring", "three")
    _save_positions(catalogue, [[30], [20]])
    for size in (1024, 2048):
        command = [*HPXTOOL, "stamps", "--size", size, bench.map, catalogue, ours]
        ((seconds, peak),) = bench.time_alternately({size: command}).values()
        print_row(f"`--size {size}`", seconds, bench.megabytes(peak))
    middle = np.load(ours)[0, 0, 1023:1025, 1023:1025]
    offsets = np.array([-0.5, 0.5]) * 60 / 2048
    lon, lat = np.meshgrid(30 - offsets / np.cos(np.radians(20)), 20 + offsets)
    expected = healpy.get_interp_val(healpy.read_map(bench.map), lon, lat, lonlat=True)
    bench.check_agreement("the middle of the large stamp, and healpy", np.abs(middle - expected).max(), 1e-3)


def _save_positions(path, positions):
    np.savetxt(path, np.transpose(positions), "%.6f", ",", header="glon,glat", comments="")


SECTIONS = {"stamps": stamps}
