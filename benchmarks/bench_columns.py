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
    print_heading("`grid --cube`", "ordering", "s", "against", "times that", "MB")
    paths = {name: bench.folder / f"{name}.fits" for name in ("one", "forty", "many", "larger")}
    for ordering in ("ring", "nested"):
        # Nside 2560 has as many values as 400 planes of nside 128, but only in ring ordering.
        make_table(paths["one"], 2560, "ring", ["E"])
        for name, nside, form in (("forty", 128, "40E"), ("many", 128, "400E"), ("larger", 256, "400E")):
            make_table(paths[name], nside, ordering, [form])
        results = bench.time_alternately(
            {name: [*HPXTOOL, "grid", "--cube", path, bench.out] for name, path in paths.items()}
        )
        seconds, peak = results["many"]
        for name, label, limit in (("one", "one column of as many bytes", 4), ("forty", "40 planes", 12)):
            ratio = bench.at_most(seconds / results[name][0], limit)
            print_row("nside 128, 400 planes", ordering, seconds, label, ratio, bench.megabytes(peak))
        print_row(
            "nside 256, 400 planes", ordering, results["larger"][0], "", "", bench.megabytes(results["larger"][1])
        )


def columns(bench):
    print_heading("10 columns, nside 2048", "ordering", "s", "against", "times that", "MB")
    one, zeros = bench.folder / "one.fits", f'dd if=/dev/zero of="$0" bs=1048576 count={10 * 100 * 2048**2 >> 20}'
    lower = [*HPXTOOL, "grid", "--nside", 256]
    for ordering in ("ring", "nested"):
        make_table(bench.map, 2048, ordering, ["E"] * 10)
        make_table(one, 2048, ordering, ["E"])
        results = bench.time_alternately(
            {
                "the write floor": ["sh", "-c", zeros, bench.out],
                "`grid`": [*HPXTOOL, "grid", bench.map, bench.out],
                "`grid --nside 256`": [*lower, bench.map, bench.out],
                "one of its columns": [*lower, "-C1", bench.map, bench.out],
                "a map of one column": [*lower, one, bench.out],
            }
        )
        for name, other, limit in (
            ("`grid`", "the write floor", 2),
            ("`grid --nside 256`", "one of its columns", 4),
            ("`grid --nside 256`", "a map of one column", 4),
        ):
            seconds, peak = results[name]
            print_row(
                name, ordering, seconds, other, bench.at_most(seconds / results[other][0], limit), bench.megabytes(peak)
            )


SECTIONS = {"planes": planes, "columns": columns}
