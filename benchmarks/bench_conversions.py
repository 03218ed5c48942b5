"""`grid`, `ungrid` and `cubeface`, beside HPXcvt."""

import sys

import agreement
from harness import MEMORY_TARGET, print_heading, print_row, require_program
from processes import HPXTOOL

ORDERINGS = ("ring", "nested")
NESTED = ("--ordering", "nested")
SPEED_TARGETS = {(2048, "ring"): 1.5, (2048, "nested"): 3, (4096, "ring"): 4, (4096, "nested"): 9}


def against_hpxcvt(bench):
    require_program("HPXcvt", "wcslib-tools")
    print_heading(
        "map", "HPXcvt s", "grid s", "times faster", "ungrid s", "ungrid / grid", "HPXcvt MB", "grid MB", "ungrid MB"
    )
    their_image = bench.folder / "theirs.fits"
    for (nside, ordering), target in SPEED_TARGETS.items():
        bench.make_map(nside, ordering)
        theirs, their_peak = bench.time_alternately({"": ["HPXcvt", bench.map, their_image]}, repeats=1)[""]
        commands = {
            "grid": [*HPXTOOL, "grid", bench.map, bench.image],
            "ungrid": [*HPXTOOL, "ungrid", bench.image, bench.out],
        }
        (ours, peak), (back, back_peak) = bench.time_alternately(commands).values()
        faster, ungrid = bench.at_least(theirs / ours, target), bench.at_most(back / ours, 1.3)
        peaks = (f"{their_peak:.0f}", bench.megabytes(peak), bench.megabytes(back_peak))
        print_row(f"{nside} {ordering}", theirs, ours, faster, back, ungrid, *peaks)
        bench.check_agreement(f"HPXcvt, {nside} {ordering}", agreement.of_images(bench.image, their_image), 0)
        bench.check_agreement(f"`ungrid` and the map, {nside} {ordering}", agreement.of_maps(bench.out, bench.map), 0)


def other_forms(bench):
    print_heading("nside 2048", "ordering", "s", "times `grid`", "MB")
    three, images = bench.folder / "three.fits", bench.folder / "images.fits"
    # Each case has its arguments, its number of columns, and a limit on its time per column relative to `grid`.
    cases = {
        "`grid`": (["grid", bench.map, bench.image], 1, 1),
        "`grid` of three columns, per column": (["grid", three, images], 3, 1.5),
        "`ungrid` of those, per column": (["ungrid", images, bench.out], 3, 2),
        "`cubeface`": (["cubeface", bench.map, bench.out], 1, 3),
        "`cubeface --faces 12`": (["cubeface", "--faces", "12", bench.map, bench.out], 1, 1.3),
    }
    for ordering in ORDERINGS:
        bench.make_map(2048, ordering)
        bench.make_map(2048, ordering, "three", three)
        results = bench.time_alternately({name: [*HPXTOOL, *arguments] for name, (arguments, _, _) in cases.items()})
        for name, (seconds, peak) in results.items():
            _, columns, limit = cases[name]
            ratio = bench.at_most(seconds / columns / results["`grid`"][0], limit)
            print_row(name, ordering, seconds / columns, ratio, bench.megabytes(peak))


def largest(bench):
    print_heading("nside 8192, ring", "s", "MB")
    bench.make_map(8192, "ring")
    results = bench.time_alternately(
        {
            "`grid`": [*HPXTOOL, "grid", bench.map, bench.image],
            "`ungrid`": [*HPXTOOL, "ungrid", bench.image, bench.out],
            "`grid --region 83.6,22,1`": [*HPXTOOL, "grid", "--region", "83.6,22,1", bench.map, bench.out],
            "`plot`": [*HPXTOOL, "plot", bench.map, bench.folder / "sky.png"],
        },
        repeats=1,
    )
    for name, (seconds, peak) in results.items():
        shown = bench.at_most(seconds, round(results["`grid`"][0] / 5, 2)) if "region" in name else seconds
        print_row(name, shown, bench.megabytes(peak, 600 if name == "`plot`" else MEMORY_TARGET))


def other_cases(bench):
    print_heading("case", "s", "MB")

    def once(name, *command):
        seconds, peak = bench.time_alternately({name: command}, repeats=1)[name]
        print_row(name, seconds, bench.megabytes(peak))

    bench.make_map(4096, "ring")
    pipeline = 'cat "$0" | "$1" -m hpxtool grid | "$1" -m hpxtool ungrid > "$2"'
    once("`cat \\| grid \\| ungrid`, nside 4096", "sh", "-c", pipeline, bench.map, sys.executable, bench.out)
    once("`ungrid --ordering nested` of a ring map, nside 4096", *HPXTOOL, "ungrid", *NESTED, bench.map, bench.out)
    bench.make_map(262144, "nested", "field")
    field = "2.6 million pixels across longitude 180 at nside 262144"
    once(f"`grid --crop`, {field}", *HPXTOOL, "grid", "--crop", bench.map, bench.image)
    once("`ungrid` of that cut-out", *HPXTOOL, "ungrid", bench.image, bench.out)
    bench.make_map(512, "nested")
    triangles = ("resample", "--scheme", "triangular")
    once("`resample --scheme triangular`, nside 512", *HPXTOOL, *triangles, bench.map, bench.out)


SECTIONS = {"hpxcvt": against_hpxcvt, "forms": other_forms, "8192": largest, "rest": other_cases}
