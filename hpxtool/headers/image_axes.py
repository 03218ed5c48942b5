"""What each plane of another program's image holds, according to the axes that are not on the sky."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.hdus import Hdu
from hpxtool.headers.axis_cards import AxisWcs, read_axis
from hpxtool.headers.axis_records import is_axis_table, read_axis_table
from hpxtool.headers.bands import Bands
from hpxtool.headers.image_wcs import WCS_AXIS_NUMBERS
from hpxtool.model.axes import Plane, planes_of
from hpxtool.model.skymap import AuxiliaryTable, Field
from hpxtool.model.stokes import STOKES_CODES, STOKES_PARAMETERS


def describe_planes(
    hdu: Hdu, field: Field, numbers: Sequence[int], hdus: Sequence[Hdu], bands: Bands | None
) -> Iterator[tuple[Field, int, Plane | None, int]]:
    """Yield the planes along the FITS axes `numbers`, variable by variable. Each Stokes parameter is a variable.

    Each is a field, an element of it, a plane, and the index of its first pixel among all the pixels of the image.
    `hdus` are those of the file. If `bands` has a row for each plane, it replaces the WCS, which is often only nominal.
    """
    stokes = stokes_axis(hdu)
    lengths = {number: hdu.axes[number - 1] for number in sorted(numbers, reverse=True) if number != stokes}
    if lengths and bands and bands.count == prod(lengths.values()) and bands.axes[0].name != "band":
        axes = bands.axes
        if len(lengths) == len(axes) == 1 and (ctype := hdu.keywords.word(f"CTYPE{min(lengths)}")):
            axes = (replace(axes[0], attributes={"CTYPE": ctype}),)  # --select also accepts this name
    else:
        table_axes = [read_axis_table(AuxiliaryTable.of(each))[1] for each in hdus if is_axis_table(each.keywords)]
        axes = ()
        for number, length in lengths.items():
            axis = read_axis(hdu.keywords, number, length, table_axes, hdus)
            if length > 1 or axis.is_described or f"CNAME{number}" in hdu.keywords:
                axes += (axis,)
    strides = {number: prod(hdu.axes[: number - 1]) for number in WCS_AXIS_NUMBERS}
    for at, name in enumerate([field.name] if stokes is None else _stokes_names(hdu, stokes, field.name)):
        declared, planes = replace(field, name=name, width=prod(lengths.values())), planes_of(name, axes)
        for element, index in enumerate(np.ndindex(*lengths.values())):
            offset = sum(strides[number] * each for number, each in zip(lengths, index, strict=True))
            offset += at * strides[stokes] if stokes else 0
            yield declared, element, planes[element] if axes else None, offset


def stokes_axis(hdu: Hdu) -> int | None:
    """Return the number of the STOKES axis, or None. An axis that only the WCS has is ignored if its value is I."""
    number = next((each for each in WCS_AXIS_NUMBERS if hdu.keywords.word(f"CTYPE{each}") == "STOKES"), None)
    if number and number > len(hdu.axes) and AxisWcs.read(hdu.keywords, number).values(1)[0] == STOKES_CODES["I"]:
        return None
    return number


def _stokes_names(hdu: Hdu, number: int, name: str) -> Iterator[str]:
    length = hdu.axes[number - 1] if number <= len(hdu.axes) else 1
    for code in AxisWcs.read(hdu.keywords, number).values(length):
        if not (letter := STOKES_PARAMETERS.get(code)):
            raise InputError(f"{hdu.owner} has {code:g} on its STOKES axis, which names no Stokes parameter.")
        yield f"{letter}_STOKES" if name == "VALUE" or hdu.number == 0 else f"{letter}_STOKES_{name}"
