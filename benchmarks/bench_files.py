"""Inputs that are cold on a disk, compressed, or small and many."""

import resource
import shutil
import sys

import agreement
from harness import evict, print_heading, print_row, remove, require_program
from processes import HPXTOOL, measure


def cold(bench):
    """Each input is evicted from the page cache before each run. The outputs go to the RAM disk."""
    require_program("HPXcvt", "wcslib-tools")
    print_heading("nside 4096, cold", "HPXcvt s", "s", "times faster", "read floor s", "MB read", "MB")
    source = bench.disk / "map.fits"

    def timed(*command, repeats=1):
        """Return the seconds, the megabytes read from the disk, and the peak megabytes."""
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock
        commands = {"": [*command, source, bench.out]}
        seconds, peak = bench.time_alternately(commands, repeats, before=lambda: evict(source))[""]
        blocks = resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock - before
        return seconds, blocks * 512 / 1e6 / repeats, peak

    for ordering, target in (("ring", 3), ("nested", 6)):
        bench.make_map(4096, ordering, path=source)
        (floor, fetched, _), size = timed("sh", "-c", 'cat "$0" > /dev/null'), source.stat().st_size / 1e6
        if fetched < 0.9 * size:
            sys.exit(f"{bench.disk.parent} is not a disk whose files can be evicted. Name one with --disk.")
        theirs = timed("HPXcvt")[0]
        bench.out.replace(bench.image)
        ours, fetched, peak = timed(*HPXTOOL, "grid", repeats=bench.repeats)
        cells = (floor, bench.at_most(fetched, round(1.1 * size), 0), bench.megabytes(peak))
        print_row(f"`grid`, {ordering}", theirs, ours, bench.at_least(theirs / ours, target), *cells)
        bench.check_agreement(f"HPXcvt, {ordering}", agreement.of_images(bench.out, bench.image), 0)
        ours, fetched, peak = timed(*HPXTOOL, "grid", "--region", "83.6,22,1")
        cells = (bench.at_most(fetched, round(size / 50), 1), bench.megabytes(peak))
        print_row(f"`grid --region 83.6,22,1`, {ordering}", "", ours, "", "", *cells)


def gzip(bench):
    require_program("HPXcvt", "wcslib-tools")
    print_heading("nside 2048, nested", "s", "times plain", "HPXcvt s", "times faster", "MB")
    packed_map, packed_image, their_image = (
        bench.folder / name for name in ("map.fits.gz", "image.fits.gz", "theirs.fits")
    )
    bench.make_map(2048, "nested")
    measure([*HPXTOOL, "convert", bench.map, packed_map])
    theirs, _ = bench.time_alternately({"": ["HPXcvt", packed_map, their_image]}, repeats=1)[""]
    commands = {
        "plain": [*HPXTOOL, "grid", bench.map, bench.image],
        "to": [*HPXTOOL, "grid", bench.map, packed_image],
        "from": [*HPXTOOL, "grid", packed_map, bench.out],
    }
    (plain, _), (packing, packing_peak), (unpacking, unpacking_peak) = bench.time_alternately(commands).values()
    print_row("`grid` to `.gz`", packing, bench.at_most(packing / plain, 3), "", "", bench.megabytes(packing_peak))
    faster = bench.at_least(theirs / unpacking, 3)
    print_row("`grid` from `.gz`", unpacking, unpacking / plain, theirs, faster, bench.megabytes(unpacking_peak))
    for name, path in (("to", packed_image), ("from", bench.out)):
        bench.check_agreement(f"HPXcvt and `grid` {name} `.gz`", agreement.of_images(path, their_image), 0)


def tiles(bench):
    require_program("fpack", "libcfitsio-bin")
    print_heading("nside 2048, nested", "s", "peer", "peer s", "times faster", "MB")
    ours, theirs, unpacked = (bench.folder / name for name in ("ours.fits.fz", "fpack.fits.fz", "funpack.fits"))
    bench.make_map(2048, "nested")
    measure([*HPXTOOL, "grid", bench.map, bench.image])
    fpack = ["sh", "-c", 'fpack -g2 -q 0 -O "$1" "$0"', bench.image, theirs]
    funpack = ["sh", "-c", 'funpack -O "$1" "$0"', theirs, unpacked]
    for case, arguments, peer, their_command, target in (
        ("`grid` to `.fz`", ["grid", bench.map, ours], "`fpack -g2 -q 0` of the image", fpack, 2),
        ("`ungrid` from `.fz`", ["ungrid", theirs, bench.out], "`funpack`", funpack, 1),
    ):
        their_time, _ = bench.time_alternately({"": their_command}, repeats=1)[""]
        seconds, peak = bench.time_alternately({"": [*HPXTOOL, *arguments]})[""]
        print_row(case, seconds, peer, their_time, bench.at_least(their_time / seconds, target), bench.megabytes(peak))
    bench.check_agreement("`grid`, and fpack with funpack", agreement.of_images(ours, unpacked), 0)
    bench.check_agreement("`ungrid` and the map", agreement.of_maps(bench.out, bench.map), 0)


def batches(bench):
    require_program("HPXcvt", "wcslib-tools")
    print_heading("maps", "HPXcvt under `xargs -P2` s", "`grid --into --jobs 2` s", "times faster", "MB a worker")
    maps, images, their_images = (bench.folder / name for name in ("maps", "images", "theirs"))
    xargs = 'mkdir "$1" && cd "$0" && ls | xargs -P2 -I{} HPXcvt {} ../theirs/{}'
    # The performance page says that the tiniest maps miss the target of 1, so their row only guards the present speed.
    for count, nside, ordering, target in ((500, 64, "ring", 0.8), (50, 512, "nested", 1.3)):
        bench.make_map(nside, ordering)
        maps.mkdir()
        paths = [shutil.copy(bench.map, maps / f"{number}.fits") for number in range(count)]
        theirs, _ = bench.time_alternately({"": ["sh", "-c", xargs, maps, their_images]}, repeats=1)[""]
        ours, peak = bench.time_alternately({"": [*HPXTOOL, "grid", *paths, "--jobs", 2, "--into", images]})[""]
        faster = bench.at_least(theirs / ours, target)
        print_row(f"{count} of nside {nside}, {ordering}", theirs, ours, faster, bench.megabytes(peak))
        difference = agreement.of_images(*(min(folder.iterdir()) for folder in (images, their_images)))
        bench.check_agreement(f"HPXcvt, nside {nside}, {ordering}", difference, 0)
        for folder in (maps, images, their_images):
            remove(folder)


SECTIONS = {"cold": cold, "gzip": gzip, "fz": tiles, "batches": batches}
