"""Time whole hpxtool processes beside HPXcvt on a RAM disk, and hold them to the project's targets.

python benchmarks/conversions.py [--folder /dev/shm] [--repeats 5] [SECTION ...]

It needs about 15 GB in the folder, and exits 1 if a target is missed.
"""

import argparse
import compileall
import importlib.util
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from processes import HPXTOOL, measure

MAKE_MAP = [sys.executable, str(Path(__file__).with_name("make_map.py"))]
ORDERINGS = ("ring", "nested")
SPEED_TARGETS = {(2048, "ring"): 1.5, (2048, "nested"): 3, (4096, "ring"): 3, (4096, "nested"): 6}
MEMORY_TARGET = 400


class Bench:
    def __init__(self, folder, repeats):
        self.folder, self.repeats, self.missed = folder, repeats, 0
        self.map, self.image, self.out = (folder / f"{name}.fits" for name in ("map", "image", "out"))

    def make_map(self, nside, ordering, form="cells", path=None):
        measure([*MAKE_MAP, path or self.map, nside, ordering, form])

    def in_turn(self, commands, repeats=None):
        """The median seconds and highest peak MB of each command, whose last word is its output."""
        runs = {name: [] for name in commands}
        for _ in range(repeats or self.repeats):
            for name, command in commands.items():
                Path(command[-1]).unlink(missing_ok=True)
                runs[name].append(measure(command))
        return {
            name: (statistics.median(seconds for seconds, _ in results), max(peak for _, peak in results))
            for name, results in runs.items()
        }

    def at_most(self, value, limit, digits=2):
        return self._judged(f"{value:.{digits}f}", value <= limit, f"at most {limit}")

    def at_least(self, value, limit):
        return self._judged(f"{value:.1f}", value >= limit, f"at least {limit}")

    def megabytes(self, peak, limit=MEMORY_TARGET):
        return self.at_most(peak, limit, 0)

    def _judged(self, text, is_met, target):
        self.missed += not is_met
        return text if is_met else f"**{text}, MISSED: {target}**"


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def heading(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def against_hpxcvt(bench):
    heading(
        "map",
        "HPXcvt s",
        "grid s",
        "times faster",
        "write floor s",
        "ungrid / grid",
        "HPXcvt MB",
        "grid MB",
        "ungrid MB",
    )
    for (nside, ordering), target in SPEED_TARGETS.items():
        bench.make_map(nside, ordering)
        zeros = f'dd if=/dev/zero of="$0" bs=1048576 count={100 * nside**2 >> 20}'
        results = bench.in_turn(
            {
                "HPXcvt": ["HPXcvt", bench.map, bench.image],
                "floor": ["sh", "-c", zeros, bench.image],
                "grid": [*HPXTOOL, "grid", bench.map, bench.image],
                "ungrid": [*HPXTOOL, "ungrid", bench.image, bench.out],
            }
        )
        (theirs, their_peak), (floor, _), (ours, peak), (back, back_peak) = results.values()
        faster, ungrid = bench.at_least(theirs / ours, target), bench.at_most(back / ours, 1.5)
        peaks = (f"{their_peak:.0f}", bench.megabytes(peak), bench.megabytes(back_peak))
        row(f"{nside} {ordering}", theirs, ours, faster, floor, ungrid, *peaks)


def other_forms(bench):
    heading("nside 4096", "ordering", "s", "times `grid`", "MB")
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
        results = bench.in_turn({name: [*HPXTOOL, *cases[name][0], outputs[name]] for name in cases})
        for name, (seconds, peak) in results.items():
            _, columns, limit = cases[name]
            ratio = bench.at_most(seconds / columns / results["`grid`"][0], limit)
            row(name, ordering, seconds / columns, ratio, bench.megabytes(peak))
        for path in (three, *outputs.values()):
            path.unlink()


def largest(bench):
    heading("nside 8192", "ordering", "s", "MB")
    region, picture = bench.folder / "region.fits", bench.folder / "sky.png"
    for ordering in ORDERINGS:
        bench.make_map(8192, ordering)
        results = bench.in_turn(
            {
                "`grid`": [*HPXTOOL, "grid", bench.map, bench.image],
                "`ungrid`": [*HPXTOOL, "ungrid", bench.image, bench.out],
                "`grid --region 83.6,22,1`": [*HPXTOOL, "grid", "--region", "83.6,22,1", bench.map, region],
                "`plot`": [*HPXTOOL, "plot", bench.map, picture],
            },
            repeats=min(bench.repeats, 3),
        )
        for name, (seconds, peak) in results.items():
            shown = bench.at_most(seconds, round(results["`grid`"][0] / 5, 2)) if "region" in name else seconds
            row(name, ordering, shown, bench.megabytes(peak, 600 if name == "`plot`" else MEMORY_TARGET))


def the_rest(bench):
    heading("case", "s", "MB")

    def once(name, *command):
        seconds, peak = bench.in_turn({name: command}, repeats=1)[name]
        row(name, seconds, bench.megabytes(peak))

    bench.make_map(4096, "ring")
    pipeline = 'cat "$0" | "$1" -m hpxtool grid | "$1" -m hpxtool ungrid > "$2"'
    once("`cat \\| grid \\| ungrid`, nside 4096", "sh", "-c", pipeline, bench.map, sys.executable, bench.out)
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


SECTIONS = {"hpxcvt": against_hpxcvt, "forms": other_forms, "8192": largest, "rest": the_rest}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--folder", type=Path, default=Path("/dev/shm"), help="a RAM disk")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    sections = arguments.sections or list(SECTIONS)
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    if "hpxcvt" in sections and not shutil.which("HPXcvt"):
        parser.error("HPXcvt is not installed. Debian has it in wcslib-tools.")
    # An installed package has its bytecode, and a checkout may not.
    compileall.compile_dir(Path(importlib.util.find_spec("hpxtool").origin).parent, quiet=1)
    missed = 0
    for section in sections:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            bench = Bench(Path(folder), arguments.repeats)
            SECTIONS[section](bench)
            missed += bench.missed
    sys.exit(f"\n{missed} targets were missed." if missed else 0)


if __name__ == "__main__":
    main()
