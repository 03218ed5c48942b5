"""Reading the YAML header of ECSV with astropy, which also puts such a header into Parquet and FITS tables."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from hpxtool.catalogues.declarations import (
    SERIALIZED_COLUMNS,
    Declarations,
    DeclaredColumn,
    frame_keywords,
    library_errors,
)
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.catalogues.preamble import Preamble, Row
from hpxtool.catalogues.splitting import SPACE, is_comment, split_row
from hpxtool.catalogues.text_stream import Block, leading_lines
from hpxtool.choices import Frame
from hpxtool.errors import InputError
from hpxtool.model.skymap import SkyFrame
from hpxtool.types import DType

FIRST_LINE = "# %ECSV"

_COMPONENTS = (("ra", "dec"), ("l", "b"), ("lon", "lat"), ("sgl", "sgb"), ("az", "alt"))
_ASTROPY_FRAMES: dict[str, tuple[Frame, str]] = {
    "icrs": ("equatorial", "ICRS"),
    "fk5": ("equatorial", "FK5"),
    "fk4": ("equatorial", "FK4"),
    "fk4noeterms": ("equatorial", "FK4-NO-E"),
    "galactic": ("galactic", ""),
    "barycentricmeanecliptic": ("ecliptic", "FK5"),
}


def read_ecsv_preamble(owner: str, blocks: Iterator[Block], spec: PositionSpec) -> tuple[Preamble, Iterator[Block]]:
    """Return the preamble of an ECSV file, and the blocks of its rows."""
    comments, blocks = leading_lines(blocks, lambda line: is_comment(line) or not line.strip())
    number, lines = next(blocks, (0, []))
    if not lines:
        raise InputError(f"{owner} ends before the line of column names that ECSV has. It may be cut short.")
    yaml_lines = [line.strip()[1:] for line in comments[1:] if line.strip() and not line.startswith("##")]
    with library_errors(owner, "ECSV"):
        header = parse_yaml_header(yaml_lines)
        separator = header.get("delimiter", SPACE)
        if separator not in (SPACE, ",", "\t"):
            raise ValueError(f"its delimiter is {separator!r}")
        declared = declared_by_astropy(owner, header, split_row(lines[0], separator))
    choice = declared.choose(owner, spec, may_be_bare=True)
    preamble = Preamble(
        separator, declared, choice, len(declared.columns) <= len(spec.fields), Row(number, lines[0]), is_ecsv=True
    )
    return preamble, chain([(number + 1, lines[1:])], blocks)


def parse_yaml_header(lines: Sequence[str]) -> Mapping[str, Any]:
    from astropy.table.meta import get_header_from_yaml

    header = get_header_from_yaml(lines) or {}
    return header if isinstance(header, Mapping) else {"datatype": header}


def declared_by_astropy(owner: str, header: Mapping[str, Any], names: Sequence[str]) -> Declarations:
    """Return what a YAML header declares about the columns `names`. Call this inside `library_errors`."""
    entries = {str(entry["name"]): entry for entry in header.get("datatype", [])}
    if absent := [name for name in entries if name not in names]:
        raise ValueError(f"its header describes the column {absent[0]}, which the table does not have")
    columns = {name: _column(name, entries.get(name, {})) for name in names}
    if len(columns) < len(names):
        raise ValueError("two columns have the same name")
    meta = dict(header.get("meta") or {})
    for saved in meta.get(SERIALIZED_COLUMNS, {}).values():
        pair = next((pair for pair in _COMPONENTS if saved.keys() >= set(pair)), ()) if "frame" in saved else ()
        for axis, component in enumerate(pair):
            name = _column_name(saved[component])
            columns[name] = replace(columns[name], axis=axis, frame=astropy_frame(saved))
    return Declarations(list(columns.values()), frame_keywords(owner, meta), ecsv_meta=meta)


def needs_astropy_reader(declared: Declarations) -> bool:
    """Return whether astropy saved an object as several columns, or arrays as text, which only it can restore."""
    return SERIALIZED_COLUMNS in declared.ecsv_meta or any("subtype" in each.ecsv_entry for each in declared.columns)


def _column(name: str, entry: Mapping[str, Any]) -> DeclaredColumn:
    unit, description = (str(entry.get(key) or "") for key in ("unit", "description"))
    column = DeclaredColumn(name, unit, _dtype(entry.get("datatype")), description, ecsv_entry=entry)
    return column.with_ucd(str((entry.get("meta") or {}).get("ucd") or ""))


def _dtype(name: Any) -> DType | None:
    if name is None:
        return None
    is_number = re.fullmatch(r"bool|u?int(8|16|32|64)|float(16|32|64)", str(name))
    return np.dtype(name if is_number else "U")


def _column_name(saved: Mapping[str, Any]) -> str:
    """Return the name of the column that holds the numbers of a saved angle, which may be nested in a masked array."""
    return str(saved["name"]) if "name" in saved else _column_name(saved.get("value") or saved["data"])


def astropy_frame(saved: Mapping[str, Any]) -> SkyFrame | str:
    """Return the frame that has this name and these attributes in astropy, or its name if hpxtool lacks it."""
    if saved["frame"] not in _ASTROPY_FRAMES:
        return str(saved["frame"])
    name, system = _ASTROPY_FRAMES[saved["frame"]]
    if system in ("", "ICRS") or "equinox" not in saved:
        return SkyFrame(name, system)
    year = saved["equinox"].byear if system.startswith("FK4") else saved["equinox"].jyear
    return SkyFrame(name, system, round(float(year), 6))
