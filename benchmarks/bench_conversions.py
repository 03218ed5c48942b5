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
        "map",
        "HPXcvt s",
        "grid s",
        "times faster",
        "write floor s",
        "grid / floor",
        "ungrid / grid",
        "HPXcvt MB",
        "grid MB",
        "ungrid MB",
    )
    their_image = bench.folder / "theirs.fits"
    for (nside, ordering), target in SPEED_TARGETS.items():
        bench.make_map(nside, ordering)
        zeros = f'dd if=/dev/zero of="$0" bs=1048576 count={100 * nside**2 >> 20}'
        results = bench.time_alternately(
            {
                "HPXcvt": ["HPXcvt", bench.map, their_image],
                "floor": ["sh", "-c", zeros, bench.image],
                "grid": [*HPXTOOL, "grid", bench.map, bench.image],
                "ungrid": [*HPXTOOL, "ungrid", bench.image, bench.out],
            }
        )
        (theirs, their_peak), (floor, _), (ours, peak), (back, back_peak) = results.values()
        faster, ungrid = bench.at_least(theirs / ours, target), bench.at_most(back / ours, 1.3)
        peaks = (f"{their_peak:.0f}", bench.megabytes(peak), bench.megabytes(back_peak))
        print_row(f"{nside} {ordering}", theirs, ours, faster, floor, ours / floor, ungrid, *peaks)
        bench.check_agreement(f"HPXcvt, {nside} {ordering}", agreement.of_images(bench.image, their_image), 0)
        bench.check_agreement(f"`ungrid` and the map, {nside} {ordering}", agreement.of_maps(bench.out, bench.map), 0)


def other_forms(bench):
    print_heading("nside 4096", "ordering", "s", "times `grid`", "MB")
    three = bench.folder / "three.fits"
    cases = {
        "`grid`": (["grid", bench.map], 1, 1),
        "`grid`, three columns with one pixel per row, per column": (["grid", three], 3, 1.5),
        "`grid --layout upright`": (["grid", "--layout", "upright", bench.map], 1, 3),
        "`cubeface`": (["cubeface", bench.map], 1, 3),
        "`cubeface --faces 12`": (["cubeface", "--faces", "12", bench.map], 1, 1),
    }
    for ordering in ORDERINGS:
        bench.make_map(4096, ordering)
        bench.make_map(4096, ordering, "three", three)
        # Each has its own output, so that each writes to memory that it has just freed.
        outputs = {name: bench.folder / f"form{number}.fits" for number, name in enumerate(cases)}
        results = bench.time_alternately({name: [*HPXTOOL, *cases[name][0], outputs[name]] for name in cases})
        for name, (seconds, peak) in results.items():
            _, columns, limit = cases[name]
            ratio = bench.at_most(seconds / columns / results["`grid`"][0], limit)
            print_row(name, ordering, seconds / columns, ratio, bench.megabytes(peak))
        for path in (three, *outputs.values()):
            path.unlink()


def largest(bench):
    print_heading("nside 8192", "ordering", "s", "MB")
    region, picture = bench.folder / "region.fits", bench.folder / "sky.png"
    for ordering in ORDERINGS:
        bench.make_map(8192, ordering)
        results = bench.time_alternately(
            {
                "`grid`": [*HPXTOOL, "grid", bench.map, bench.image],
                "`ungrid`": [*HPXTOOL, "ungrid", bench.image, bench.out],
                "`grid --region 83.6,22,1`": [*HPXTOOL, "grid", "--region", "83.6,22,1", bench.map, region],
                "`plot`": [*HPXTOOL, "plot", bench.map, picture],
            },
            repeats=1,
        )
        for name, (seconds, peak) in results.items():
            shown = bench.at_most(seconds, round(results["`grid`"][0] / 5, 2)) if "region" in name else seconds
            print_row(name, ordering, shown, bench.megabytes(peak, 600 if name == "`plot`" else MEMORY_TARGET))


def other_cases(bench):
    print_heading("case", "s", "MB")

    def once(name, *command):
        seconds, peak = bench.time_alternately({name: command}, repeats=1)[name]
        print_row(name, seconds, bench.megabytes(peak))

    bench.make_map(4096, "ring")
    pipeline = 'cat "$0" | "$1" -m hpxtool grid | "$1" -m hpxtool ungrid > "$2"'
    once("`cat \\| grid \\| ungrid`, nside 4096", "sh", "-c", pipeline, bench.map, sys.executable, bench.out)
    once("`ungrid --ordering nested` of a ring map, nside 4096", *HPXTOOL, "ungrid", *NESTED, bench.map, bench.out)
    once("`grid --nside 512`, nside 4096", *HPXTOOL, "grid", "--nside", 512, bench.map, bench.out)
    bench.make_map(262144, "nested", "field")
    field = "2.6 million pixels across longitude 180 at nside 262144"
    once(f"`grid --crop`, {field}", *HPXTOOL, "grid", "--crop", bench.map, bench.image)
    once("`ungrid` of that cut-out", *HPXTOOL, "ungrid", bench.image, bench.out)
    bench.make_map(2048, "nested")
    for scheme in ("triangular", "hexagonal"):
        once(
            f"`resample --scheme {scheme}`, nside 2048", *HPXTOOL, "resample", "--scheme", scheme, bench.map, bench.out
        )


SECTIONS = {"hpxcvt": against_hpxcvt, "forms": other_forms, "8192": largest, "rest": other_cases}
