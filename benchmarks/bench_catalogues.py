"""`sample` on long catalogues, with a change of frame."""

import numpy as np
from harness import print_heading, print_row
from processes import HPXTOOL, measure
from projection import random_sky

ROWS = 1_000_000
ROWS_A_SECOND = 300_000


def sexagesimal(angles):
    sizes, signs = np.abs(angles).tolist(), np.where(angles < 0, "-", "+").tolist()
    return [
        f"{sign}{int(a):02}:{int(a * 60 % 60):02}:{a * 3600 % 60:05.2f}" for sign, a in zip(signs, sizes, strict=True)
    ]


def catalogue_forms():
    """Yield the name and text of each way of saving a million rows."""
    lon, lat = random_sky(ROWS)

    def text(name, lons, lats):
        return "".join(
            f"{name % number},{ra},{dec},{number % 997 / 50}\n"
            for number, (ra, dec) in enumerate(zip(lons, lats, strict=True))
        )

    lons, lats = lon.round(7).tolist(), lat.round(7).tolist()
    plain = text("S%d", lons, lats)
    yield "CSV", plain
    yield (
        "quotes and empty cells",
        text('"S, %d"', [ra if number % 100 else "" for number, ra in enumerate(lons)], lats),
    )
    yield "semicolons and decimal commas", plain.replace(",", ";").replace(".", ",")
    yield "sexagesimal", text("S%d", sexagesimal(lon / 15), sexagesimal(lat))


def sample(bench):
    source, table, target = (bench.folder / name for name in ("in.csv", "in.fits", "out.csv"))

    def save(text, repeats=1):
        with source.open("w") as file:
            file.writelines(["id;ra;dec;mag\n" if ";" in text[:50] else "id,ra,dec,mag\n", *[text] * repeats])

    def time(name, *arguments, rows=ROWS, has_target=False):
        seconds, peak = bench.time_alternately({name: [*HPXTOOL, "sample", "--quiet", bench.map, *arguments]})[name]
        rate = rows / seconds / 1000
        shown = bench.at_least(rate, ROWS_A_SECOND // 1000) if has_target else f"{rate:.1f}"
        print_row(name, f"{rows:,}", seconds, shown, bench.megabytes(peak))

    print_heading(
        "`sample`, equatorial rows on a Galactic ring map of nside 2048", "rows", "seconds", "1000 rows a second", "MB"
    )
    bench.make_map(2048, "ring")
    forms = dict(catalogue_forms())
    for name, text in forms.items():
        save(text)
        time(name, source, target, has_target=name == "CSV")
    save(forms["CSV"], 4)
    time("CSV", source, target, rows=4 * ROWS, has_target=True)
    save(forms["CSV"])
    time("CSV, `--method bilinear`", "--method", "bilinear", source, target)
    time("CSV to a FITS table", source, bench.out)
    measure([*HPXTOOL, "project", source, table])
    time("a FITS table", table, bench.out)
    bench.make_map(2048, "ring", "three")
    time("CSV, and a map of three columns", source, target, has_target=True)


SECTIONS = {"sample": sample}
