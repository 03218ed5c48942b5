"""`hpxtool info`."""

import json
import sys
from typing import Any

import click

import hpxtool
from hpxtool.cli import options
from hpxtool.cli.reporting import is_interactive, printing_messages
from hpxtool.errors import printable

_KINDS = {"amount": "amount per pixel", "Q": "Stokes Q", "U": "Stokes U", "other": ""}
_KINDS |= {"uncertainty": "uncertainty per pixel", "fraction": "coverage fraction"}

_EXAMPLES = """\b
Examples:
  hpxtool info map.fits
  hpxtool info --stats --json map.fits | jq .columns
  hpxtool info --stats --credible 90 bayestar.fits
"""


@click.command(cls=options.SectionedCommand, epilog=_EXAMPLES)
@options.input_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--stats", is_flag=True, help="Also read the values, to report areas, ranges and sums, and to check the ordering."
)
@options.reader_options()
@options.shared("credible", "max_size")
@options.quiet_option
def info(*, as_json: bool, quiet: bool, **settings: Any) -> None:
    """Describe a map or an image, and list what is assumed in reading it."""
    stdout = sys.stdout
    with printing_messages(quiet=quiet):
        facts = hpxtool.info(progress=is_interactive(quiet=quiet), **settings)
        text = json.dumps(facts, indent=2, allow_nan=False) if as_json else "\n".join(map(printable, _lines(facts)))
        click.echo(text, stdout)


def _lines(facts: dict[str, Any]) -> list[str]:
    size = facts["pixel_size_deg"]
    unit, per_degree = next((pair for pair in (("deg", 1), ("arcmin", 60)) if size * pair[1] >= 1), ("arcsec", 3600))
    shown = {
        "file": facts["file"],
        "form": facts["form"],
        "nside": facts["nside"] or "none",
        "pixel size": f"{size * per_degree:.4g} {unit}",
        "ordering": facts["ordering"] or "none",
        "frame": facts["frame"] or "unknown",
    }
    lines = [f"{label:12}{value}" for label, value in shown.items()]
    lines += _labelled("columns", _aligned(_column_rows(facts["columns"])))
    lines += _labelled("axes", _aligned([_axis_cells(axis) for axis in facts["axes"]]))
    table_names = ", ".join(name or "(no name)" for name in facts["tables"])
    lines += _labelled("tables", [table_names] if table_names else [])
    return lines + _labelled("assumed", facts["assumptions"] or ["nothing"])


def _column_rows(columns: list[dict[str, Any]]) -> list[list[str]]:
    """Return the cells of each line. The planes of a variable share a line, unless each has its own statistics."""
    rows: dict[object, list[str]] = {}
    for at, column in enumerate(columns):
        if "plane" in column and "valid_pixels" not in column:
            name = f"{column['variable']} ({', '.join(column['plane'])})"
            rows.setdefault(name, _column_cells(column | {"name": name}))
        else:
            rows[at] = _column_cells(column)
    return list(rows.values())


def _axis_cells(axis: dict[str, Any]) -> list[str]:
    ends = dict.fromkeys(f"{axis[end]:.7g}" for end in ("first", "last") if axis[end] is not None)
    if "first_label" in axis:
        ends, axis = dict.fromkeys([axis["first_label"], axis["last_label"]]), axis | {"unit": None}
    return [
        axis["name"],
        f"{axis['length']:,} plane{'s' if axis['length'] > 1 else ''}",
        " to ".join(ends),
        axis["unit"] or "",
    ]


def _column_cells(column: dict[str, Any]) -> list[str]:
    cells = [column["name"], column["type"], column["unit"] or "", _KINDS.get(column["kind"], column["kind"])]
    if "valid_pixels" in column:
        cells.append(f"{column['valid_pixels']:,} pixels ({100 * column['coverage']:.4g}% of the sky)")
        if column["min"] is not None:
            cells.append("min {min:.7g}, mean {mean:.7g}, max {max:.7g}".format(**column))
        cells.append(f"area {column['area_deg2']:.7g} deg2")
        if column["min"] is not None and None not in (column["sum"], column["integral"]):
            cells.append("sum {sum:.7g}, integral {integral:.7g}".format(**column))
        if column["infinite_pixels"]:
            cells.append(f"{column['infinite_pixels']:,} infinite")
    return cells


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[at]) for row in rows if at < len(row)) for at in range(max(map(len, rows), default=0))]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False) if width).rstrip() for row in rows
    ]


def _labelled(label: str, lines: list[str]) -> list[str]:
    return [f"{'' if number else label:12}{line}" for number, line in enumerate(lines)]
