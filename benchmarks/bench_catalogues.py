"""`sample`, `project` and `locate` on long catalogues."""

import sys
from pathlib import Path

import numpy as np
from harness import print_heading, print_row, random_sky, remove
from processes import HPXTOOL, measure

PEER = [sys.executable, Path(__file__).with_name("peer_catalogues.py")]
ROWS = 1_000_000
THOUSAND_ROWS_A_SECOND = 300


def catalogue(rows):
    import pyarrow

    lon, lat = random_sky(rows)
    columns = [[f"S{number}" for number in range(rows)], lon.round(7), lat.round(7), np.arange(rows) % 997 / 50]
    return pyarrow.table(columns, ["id", "ra", "dec", "mag"])


def write_csv(table, path, repeats=1):
    from pyarrow import csv

    with csv.CSVWriter(path, table.schema, write_options=csv.WriteOptions(quoting_style="none")) as writer:
        for _ in range(repeats):
            writer.write(table)


def sexagesimal(angles):
    sizes, signs = np.abs(angles).tolist(), np.where(angles < 0, "-", "+").tolist()
    return [
        f"{sign}{int(a):02}:{int(a * 60 % 60):02}:{a * 3600 % 60:05.2f}" for sign, a in zip(signs, sizes, strict=True)
    ]


def differing_fraction(ours, theirs):
    """Return the fraction of rows whose new values differ, or 1 if another column does."""
    from pyarrow import csv, parquet

    first, second = (
        csv.read_csv(each) if each.suffix == ".csv" else parquet.read_table(each) for each in (ours, theirs)
    )
    if not first.drop_columns("T").equals(second.drop_columns("T")):
        return 1
    return np.mean(first["T"].to_numpy().astype(np.float32) != second["T"].to_numpy().astype(np.float32))


def beside_peers(bench):
    bench.print_peer_heading()
    table = catalogue(2 * ROWS)
    # healpy's Galactic frame is not exactly astropy's, so a few rotated positions fall in the next pixel.
    for frame, names, tolerance in (("the map's", ("glon", "glat"), 0), ("another", ("ra", "dec"), 0.001)):
        table = table.rename_columns(["id", *names, "mag"])
        write_csv(table, bench.folder / "in.csv")
        table.to_pandas().to_parquet(bench.folder / "in.parquet")
        for form, peer, target in (("CSV", "pyarrow + healpy", 1.6), ("Parquet", "pandas + healpy", 2)):
            source, ours, theirs = (bench.folder / f"{name}.{form.lower()}" for name in ("in", "ours", "theirs"))
            case = f"`sample`, 2 million rows of {form} in {frame} frame"
            commands = [*HPXTOOL, "sample", bench.map, source, ours], [*PEER, bench.map, source, *names, theirs]
            bench.compare(case, peer, *commands, target)
            bench.check_agreement(f"{case}, fraction of rows", differing_fraction(ours, theirs), tolerance)


def other_forms(bench):
    source, fits_table, target = (bench.folder / name for name in ("in.csv", "in.fits", "out.csv"))

    def time(name, *arguments, rows=ROWS, least=0):
        remove(arguments[-1])
        seconds, peak = measure([*HPXTOOL, "sample", bench.map, *arguments])
        print_row(name, f"{rows:,}", seconds, bench.at_least(rows / seconds / 1000, least), bench.megabytes(peak))

    print_heading(
        "`sample`, equatorial rows on a Galactic ring map of nside 2048", "rows", "seconds", "1000 rows a second", "MB"
    )
    table = catalogue(ROWS)
    write_csv(table, source, 8)
    time("CSV", source, target, rows=8 * ROWS, least=THOUSAND_ROWS_A_SECOND)
    lon, lat = table["ra"].to_numpy(), table["dec"].to_numpy()
    write_csv(table.set_column(1, "ra", [sexagesimal(lon / 15)]).set_column(2, "dec", [sexagesimal(lat)]), source)
    time("sexagesimal CSV", source, target)
    write_csv(table, source)
    time("CSV", source, target, least=THOUSAND_ROWS_A_SECOND)
    time("CSV, `--method bilinear`", "--method", "bilinear", source, target)
    time("CSV to a FITS table", source, fits_table)
    time("a FITS table", fits_table, bench.out)
    bench.make_map(2048, "ring", "three")
    time("CSV, and a map of three columns", source, target, least=THOUSAND_ROWS_A_SECOND)


def filters(bench):
    print_heading("lines of `lon lat`", "lines", "seconds", "MB")
    source, target = bench.folder / "in.txt", bench.folder / "out.txt"
    block = "".join(f"{lon!r} {lat!r}\n" for lon, lat in np.transpose(random_sky(ROWS // 20)).tolist())
    source.write_text(block * 40)
    for command in (
        "project",
        "locate --scheme healpix --resolution 2048",
        "locate --scheme hexagonal --resolution 2048",
    ):
        seconds, peak = bench.time_alternately({"": [*HPXTOOL, *command.split(), source, target]}, repeats=1)[""]
        print_row(f"`{command}`", f"{2 * ROWS:,}", seconds, bench.megabytes(peak))


def sample(bench):
    bench.make_map(2048, "ring")
    beside_peers(bench)
    other_forms(bench)


SECTIONS = {"sample": sample, "filters": filters}
