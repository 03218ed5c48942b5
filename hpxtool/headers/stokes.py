"""The STOKES axis of a cube, and the POLCCONV keyword, which gives the sign convention of U."""

from collections.abc import Iterable
from dataclasses import replace

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, make_card, with_card
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_cards import AxisWcs
from hpxtool.model.polarisation import convention_of_column, named_letter, qu_letter, stated_convention
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.stokes import STOKES_CODES, stokes_parameter


def column_axis(names: list[str]) -> AxisWcs:
    """Return the third axis of a cube of these columns: STOKES if they are a run of I, Q, U, V, and else COLUMN."""
    if 1 < len(names) <= len("IQUV"):
        parameters = "".join(stokes_parameter(name) or "?" for name in names)
        if parameters in "IQUV":
            return AxisWcs("STOKES", crval=STOKES_CODES[parameters[0]])
    return AxisWcs("COLUMN", crval=1)


def convention_cards(sky: SkyMap, columns: list[Column]) -> list[Card]:
    """Return POLCCONV for an image that holds Q or U, and a copy in HPXPOL, which shows if POLCCONV is later edited."""
    one_per_variable = {column.variable: column for column in columns}.values()
    polarised = [column for column in one_per_variable if qu_letter(column)]
    if not polarised:
        return []
    convention = _convention(sky, polarised[-1])
    return [
        make_card("POLCCONV", convention, "sign convention of U"),
        make_card("HPXPOL", convention, "POLCCONV as written"),
    ]


def stokes_axis_note(sky: SkyMap, columns: list[Column]) -> str:
    """Return a note if a cube of these columns has a STOKES axis, but its U does not have the IAU sign."""
    axis = column_axis([column.name for column in columns])
    u_index = STOKES_CODES["U"] - int(axis.crval)
    if axis.ctype != "STOKES" or u_index not in range(len(columns)):
        return ""
    if (convention := _convention(sky, columns[u_index])) == "IAU":
        return ""
    return (
        f"A STOKES axis implies IAU signs, but U still follows POLCCONV = {convention}. "
        "Programs that ignore POLCCONV will mirror the polarisation angles unless you negate U."
    )


def with_image_convention(sky: SkyMap, images: Iterable[tuple[Column, Keywords]]) -> SkyMap:
    """Take POLCCONV from the header of each U image, unless it is just as hpxtool copied it from the map."""
    by_table: dict[str, str] = {}
    for column, keywords in images:
        stated = stated_convention(keywords.all)
        is_new = stated not in ("", keywords.word("HPXPOL"))
        is_implied = not stated and "HPXVER" not in keywords and "STOKES" in map(keywords.word, ("CTYPE3", "CTYPE4"))
        if not (is_new or is_implied) or named_letter(column) != "U":
            continue
        convention, table = stated or "IAU", column.field.extension
        if by_table.setdefault(table, convention) != convention:
            raise InputError(
                f"{sky.name} has images of U with different POLCCONV, but a table can have only one. "
                "Choose an image with --hdu."
            )
        if convention == _convention(sky, column) or (is_implied and convention_of_column(sky, column)):
            continue
        if table in sky.further_tables:
            cards = with_card(sky.further_tables[table], "POLCCONV", convention)
            sky = replace(sky, further_tables=sky.further_tables | {table: cards})
        else:
            sky = replace(sky, table_cards=with_card(sky.table_cards, "POLCCONV", convention))
        if is_implied:
            sky = sky.with_notes("A STOKES axis implies IAU signs, so the map has POLCCONV = IAU.")
    return sky


def _convention(sky: SkyMap, column: Column) -> str:
    return convention_of_column(sky, column) or "COSMO"
