"""The attributes that state the meaning of a variable: those of the CF conventions, and hpxtool's own record."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from hpxtool.formats.arrays.encoding import FLAG_ATTRIBUTES
from hpxtool.formats.arrays.variables import Variable
from hpxtool.model.axes import Axis
from hpxtool.model.guessing import INHERITED, RECORD_PARTS, record_of
from hpxtool.model.rules import RULES
from hpxtool.model.skymap import Column, Field, SkyMap

RECORD_ATTRIBUTES = {part: f"healpix_{part}" for part in RECORD_PARTS}
# An entry of cell_methods, such as "area: mean where land" or "lat: lon: sum (comment: text)".
_CELL_METHOD = re.compile(r"((?:\w+: *)+)(\w+)(?: +(?:where|over|within) +\w+)*(?: *\([^)]*\))?")
_SKY_NAME = re.compile(r"area|lat(itude)?|lon(gitude)?")


def declared_field(variable: Variable, sky_dims: tuple[str, ...]) -> Field:
    """Return as much of a variable's declaration as choosing it and finding its meaning need."""
    record = {
        part: str(variable.attributes[name]) for part, name in RECORD_ATTRIBUTES.items() if name in variable.attributes
    }
    record = record if "kind" in record else _implied_record(variable, sky_dims) | record
    return Field(
        variable.name,
        "K" if variable.dtype.kind in "iub" and "scale_factor" not in variable.attributes else "D",
        unit=variable.get_text("units"),
        record=record | INHERITED if record and variable.is_recomputed else record,
    )


def _implied_record(variable: Variable, sky_dims: tuple[str, ...]) -> dict[str, str]:
    """Return what the CF attributes of a variable say about its meaning."""
    attributes, standard_name = variable.attributes, variable.get_text("standard_name")
    entries = _CELL_METHOD.findall(variable.get_text("cell_methods"))
    methods = {name: method for names, method in entries for name in re.findall(r"\w+", names)}
    summed = {name for name, method in methods.items() if method == "sum"}
    skies = ({"area"}, {"latitude", "longitude"}, set(sky_dims or ["area"]))
    if standard_name == "cell_area" or any(names <= summed for names in skies):
        return {"kind": "amount"}
    if "flag_values" in attributes and "flag_masks" not in attributes:
        return {"kind": "category"}
    if "flag_meanings" in attributes and variable.dtype.kind in "iu":
        return {"kind": "flags"}
    # A fraction such as that of sea ice is blank where it does not apply, and not where it is 0.
    return {"kind": "fraction", "rule": "mean"} if standard_name.endswith("area_fraction") else {}


def with_meaning(variable: Variable, column: Column, sky: SkyMap, sky_dims: tuple[str, ...]) -> Variable:
    """Return an output variable whose attributes record the meaning of its column."""
    variable = replace(variable, attributes=variable.attributes_except(*RECORD_ATTRIBUTES.values()))
    code = "B" if column.field.code == "L" and variable.dtype.kind != "b" else column.field.code
    record: dict[str, Any] = record_of(
        replace(column, field=replace(column.field, code=code)),
        sky.frame,
        sky.weight_names,
        _implied_record(variable, sky_dims),
    )
    if column.meaning.absent is not None:
        record["absent"] = np.int32(column.meaning.absent)
    attributes = {RECORD_ATTRIBUTES[part]: value for part, value in record.items()}
    return replace(variable, attributes={**variable.attributes, **attributes})


def with_cell_method(text: str, axis: Axis, method: str) -> str:
    """Add to the text of `cell_methods` that an axis was collapsed by `method`.

    CF allows an axis only one entry, so what an earlier entry said of it becomes a comment.
    """
    own_names = {axis.name, str(axis.attributes.get("standard_name"))}
    entries = [(entry, re.findall(r"\w+", entry[1])) for entry in _CELL_METHOD.finditer(text)]
    earlier = [(entry, names) for entry, names in entries if own_names.intersection(names)]
    if len(earlier) == 1 and not re.search(r" (within|over) +(days|years)", earlier[0][0][0]):
        since = [entry[2] for entry, _ in entries if entry.start() >= earlier[0][0].start()]
        if set(since) == {method}:
            return text  # a sum of sums is a sum, and so on
    described = []
    for entry, names in earlier:
        other_names, what = "".join(f"{name}: " for name in names if name not in own_names), entry[0][len(entry[1]) :]
        text = text.replace(entry[0], other_names + what if other_names else "", 1)
        described += [] if entry[2] == "point" else [what.partition("(")[0].strip()]
    comment = f" (comment: of the {', then '.join(described)} in each original step)" if described else ""
    return " ".join(f"{text} {axis.name}: {method}{comment}".split())


def still_true(
    variable: Variable, column: Column, sky_dims: tuple[str, ...], *, has_new_pixels: bool
) -> dict[str, Any]:
    """Return the attributes of an input variable, without those that the steps since have made wrong."""
    meaning = column.meaning
    attributes = variable.attributes_except(*(() if meaning.kind in ("flags", "category") else FLAG_ATTRIBUTES))
    if not has_new_pixels:
        return attributes
    text, method = variable.get_text("cell_methods"), RULES[meaning.rule].cf_method
    on_sky = [
        entry
        for entry in _CELL_METHOD.finditer(text)
        if all(_SKY_NAME.fullmatch(name) or name in sky_dims for name in re.findall(r"\w+", entry[1]))
    ]
    is_weighted = method == "mean" and meaning.weight
    if any(entry[2] not in (method, "point") for entry in on_sky) or is_weighted or method != "mean":
        for entry in on_sky:
            text = text.replace(entry[0], "")
        comment = f" (comment: weighted by {meaning.weight})" if is_weighted else ""
        attributes["cell_methods"] = " ".join(f"{text} {f'area: {method}{comment}' if method else ''}".split())
    was_extensive = _implied_record(variable, sky_dims).get("kind") == "amount"
    if (meaning.is_chosen and meaning.is_extensive != was_extensive) or meaning.rule == "variance":
        attributes.pop("standard_name", None)  # a sum of temperatures is not a temperature
    return {name: value for name, value in attributes.items() if name != "cell_methods" or value}
