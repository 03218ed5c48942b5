"""Tables with many columns or planes, which are read once."""

import numpy as np
from harness import print_heading, print_row
from make_map import write
from processes import HPXTOOL


def make_table(path, nside, ordering, forms):
    values = sum(int(form[:-1] or 1) for form in forms)
    block = np.random.default_rng(1).normal(size=nside**2 // 4 * values).astype(">f4").tobytes()
    write(path, nside, ordering, {f"C{number}": form for number, form in enumerate(forms)}, 12 * nside**2, [block] * 48)


def planes(bench):
    print_heading("`grid --cube`, 400 planes of nside 256", "s", "times one column of as many bytes", "MB")
    command = {"": [*HPXTOOL, "grid", "--cube", bench.map, bench.out]}
    make_table(bench.map, 5120, "ring", ["E"])
    one, _ = bench.time_alternately(command, repeats=1)[""]
    for ordering in ("ring", "nested"):
        make_table(bench.map, 256, ordering, ["400E"])
        seconds, peak = bench.time_alternately(command, repeats=1)[""]
        print_row(ordering, seconds, bench.at_most(seconds / one, 4), bench.megabytes(peak))


def columns(bench):
    print_heading("10 columns, nside 1024", "ordering", "s", "times a map of one column", "MB")
    one = bench.folder / "one.fits"
    for ordering in ("ring", "nested"):
        make_table(bench.map, 1024, ordering, ["E"] * 10)
        make_table(one, 1024, ordering, ["E"])
        # Reading the table once for each column would take more than ten times as long.
        for arguments, limit in ((["grid"], 8), (["grid", "--nside", "128"], 6)):
            commands = {path: [*HPXTOOL, *arguments, path, bench.out] for path in (bench.map, one)}
            (seconds, peak), (single, _) = bench.time_alternately(commands).values()
            ratio = bench.at_most(seconds / single, limit)
            print_row(f"`{' '.join(arguments)}`", ordering, seconds, ratio, bench.megabytes(peak))


SECTIONS = {"planes": planes, "columns": columns}
