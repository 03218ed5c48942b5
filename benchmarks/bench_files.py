"""Inputs that are cold on a disk, compressed, or small and many."""

import resource
import shutil
import sys

import agreement
from harness import evict, print_heading, print_row, remove, require_program
from processes import HPXTOOL, measure, released_hpxtool


def cold(bench):
    """Each input is evicted from the page cache before each run. The outputs go to the RAM disk."""
    require_program("HPXcvt", "wcslib-tools")
    print_heading("nside 4096, cold", "HPXcvt s", "s", "times faster", "read floor s", "MB read", "MB")
    source, image = bench.disk / "map.fits", bench.disk / "image.fits"

    def timed(path, *command):
        """Return the seconds, the megabytes read from the disk, and the peak megabytes."""
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock
        seconds, peak = bench.time_alternately({"": [*command, path, bench.out]}, before=lambda: evict(path))[""]
        blocks = resource.getrusage(resource.RUSAGE_CHILDREN).ru_inblock - before
        return seconds, blocks * 512 / 1e6 / bench.repeats, peak

    def floor(path):
        seconds, fetched, _ = timed(path, "sh", "-c", 'cat "$0" > /dev/null')
        if fetched < 0.9 * path.stat().st_size / 1e6:
            sys.exit(f"{bench.disk.parent} is not a disk whose files can be evicted. Name one with --disk.")
        return seconds

    for ordering, target in (("ring", 3), ("nested", 6)):
        bench.make_map(4096, ordering, path=source)
        least, size = floor(source), source.stat().st_size / 1e6
        theirs = timed(source, "HPXcvt")[0]
        shutil.move(bench.out, bench.image)
        ours, fetched, peak = timed(source, *HPXTOOL, "grid")
        cells = (least, bench.at_most(fetched, round(1.1 * size), 0), bench.megabytes(peak))
        print_row(f"`grid`, {ordering}", theirs, ours, bench.at_least(theirs / ours, target), *cells)
        bench.check_agreement(f"HPXcvt, {ordering}", agreement.of_images(bench.out, bench.image), 0)
        shutil.move(bench.out, image)
        ours, fetched, peak = timed(image, *HPXTOOL, "ungrid")
        print_row(f"`ungrid`, {ordering}", "", ours, "", floor(image), f"{fetched:.0f}", bench.megabytes(peak))
        ours, fetched, peak = timed(source, *HPXTOOL, "grid", "--region", "83.6,22,1")
        cells = (bench.at_most(fetched, round(size / 50), 1), bench.megabytes(peak))
        print_row(f"`grid --region 83.6,22,1`, {ordering}", "", ours, "", "", *cells)


def gzip(bench):
    require_program("HPXcvt", "wcslib-tools")
    print_heading("nside 2048", "s", "times plain", "peer", "peer s", "times faster", "file MB", "MB")
    packed_map, packed_image, theirs = (bench.folder / f"{name}.fits.gz" for name in ("map", "image", "theirs"))
    bench.make_map(2048, "nested")
    measure([*HPXTOOL, "ungrid", bench.map, packed_map])
    results = bench.time_alternately(
        {
            "plain": [*HPXTOOL, "grid", bench.map, bench.image],
            "out": [*HPXTOOL, "grid", bench.map, packed_image],
            "in": [*HPXTOOL, "grid", packed_map, bench.out],
            "HPXcvt": ["HPXcvt", packed_map, bench.out],
        }
    )
    results |= bench.time_alternately({"gzip": ["sh", "-c", 'gzip -1 < "$0" > "$1"', bench.image, theirs]}, repeats=1)
    bench.check_agreement("HPXcvt", agreement.of_images(packed_image, bench.out), 0)
    plain = results["plain"][0]
    print_row("`grid`", plain, 1.0, "", "", "", _megabytes(bench.image), bench.megabytes(results["plain"][1]))
    for label, name, peer, path in (("to", "out", "gzip", packed_image), ("from", "in", "HPXcvt", packed_map)):
        (ours, peak), their_time = results[name], results[peer][0]
        ratio = bench.at_most(ours / plain, 3) if name == "out" else ours / plain
        peer_cells = ("`gzip -1` of the image" if name == "out" else peer, their_time, f"{their_time / ours:.1f}")
        print_row(f"`grid` {label} `.gz`", ours, ratio, *peer_cells, _megabytes(path), bench.megabytes(peak))


def tiles(bench):
    require_program("fpack", "libcfitsio-bin")
    print_heading("nside 2048", "s", "peer", "peer s", "times faster", "file MB", "MB")
    ours, theirs = bench.folder / "ours.fits.fz", bench.folder / "fpack.fits.fz"
    bench.make_map(2048, "nested")
    released = released_hpxtool("0.1", bench.folder)
    measure([*released, "grid", bench.map, bench.image])  # in a format that both read

    def compare(label, command, path, peers):
        results = bench.time_alternately({label: command} | peers)
        seconds, peak = results.pop(label)
        for peer, (their_time, _) in results.items():
            faster = bench.at_least(their_time / seconds, 1 if peer == "`funpack`" else 2)
            print_row(label, seconds, peer, their_time, faster, _megabytes(path), bench.megabytes(peak))

    fpack = ["sh", "-c", 'fpack -g2 -q 0 -O "$1" "$0"', bench.image, theirs]
    compare("`grid` to `.fz`", [*HPXTOOL, "grid", bench.map, ours], ours, {"`fpack -g2 -q 0` of the image": fpack})
    peers = {"`funpack`": ["sh", "-c", 'funpack -O "$1" "$0"', theirs, bench.image]}
    peers["hpxtool 0.1"] = [*released, "ungrid", theirs, bench.out]
    compare("`ungrid` of fpack's", [*HPXTOOL, "ungrid", theirs, bench.out], theirs, peers)
    peers = {"`funpack`": ["sh", "-c", 'funpack -O "$1" "$0"', ours, bench.image]}
    compare("`ungrid` of ours", [*HPXTOOL, "ungrid", ours, bench.out], ours, peers)
    bench.check_agreement("fpack", agreement.of_images(ours, theirs), 0)
    bench.check_agreement("funpack", agreement.of_images(ours, bench.image), 0)
    cut = [*HPXTOOL, "grid", "--region", "83.6,22,1", ours, bench.out]
    seconds, peak = bench.time_alternately({"": cut})[""]
    print_row("`grid --region 83.6,22,1` of ours", seconds, "", "", "", "", bench.megabytes(peak))


def batches(bench):
    require_program("HPXcvt", "wcslib-tools")
    print_heading("maps", "HPXcvt under `xargs -P2` s", "`grid --into --jobs 2` s", "times faster", "MB a worker")
    maps, images, their_images = (bench.folder / name for name in ("maps", "images", "theirs"))
    xargs = 'mkdir "$1" && cd "$0" && ls | xargs -P2 -I{} HPXcvt {} ../theirs/{}'
    for count, nside, target in ((100, 512, 1.3), (500, 64, 1)):
        for ordering in ("ring", "nested"):
            bench.make_map(nside, ordering)
            maps.mkdir()
            paths = [shutil.copy(bench.map, maps / f"{number}.fits") for number in range(count)]
            commands = {
                "HPXcvt": ["sh", "-c", xargs, maps, their_images],
                "grid": [*HPXTOOL, "grid", *paths, "--jobs", 2, "--into", images],
            }
            (theirs, _), (ours, peak) = bench.time_alternately(commands).values()
            faster = bench.at_least(theirs / ours, target)
            print_row(f"{count} of nside {nside}, {ordering}", theirs, ours, faster, bench.megabytes(peak))
            difference = agreement.of_images(*(min(folder.iterdir()) for folder in (images, their_images)))
            bench.check_agreement(f"HPXcvt, nside {nside}, {ordering}", difference, 0)
            for folder in (maps, images, their_images):
                remove(folder)


def _megabytes(path):
    return f"{path.stat().st_size / 1e6:.0f}"


SECTIONS = {"cold": cold, "gzip": gzip, "fz": tiles, "batches": batches}
