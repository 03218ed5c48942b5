"""Writing a catalogue as ECSV or as a VOTable. astropy writes the header, and the rows follow a batch at a time."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, Results
from hpxtool.catalogues.column_types import TypedColumn, typed_table
from hpxtool.catalogues.declarations import SERIALIZED_COLUMNS, Declarations
from hpxtool.catalogues.ecsv_reader import FIRST_LINE
from hpxtool.catalogues.splitting import SPACE, quoted_cells
from hpxtool.catalogues.text_stream import encoded
from hpxtool.catalogues.text_writer import cells_of, joined_lines, row_slices
from hpxtool.errors import as_input_error

_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# A VOTable has no unsigned type of 64 bits, so such numbers are written as text.
_VOTABLE_TYPES = {"b1": "boolean", "u1": "unsignedByte", "i1": "short", "i2": "short", "u2": "int", "i4": "int"}
_VOTABLE_TYPES |= {"u4": "long", "i8": "long", "f2": "float", "f4": "float", "f8": "double"}
_COOSYS_SYSTEMS = {"ICRS": "ICRS", "FK5": "eq_FK5", "FK4": "eq_FK4", "FK4-NO-E": "eq_FK4"}
# Before astropy 7.2, a VOTableFile does not offer these settings to its elements.
_VERSION = {f"version_1_{minor}_or_later": minor <= 4 for minor in range(1, 6)}


def ecsv_parts(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    with typed_table(catalogue, new_columns, results, as_utf8) as table:
        entries = list(map(ecsv_entry, table.columns))
        lines = ["---", *yaml_header(catalogue.name, entries, ecsv_meta(catalogue), "ECSV").splitlines()]
        yield encoded(f"{FIRST_LINE} 1.0\n" + "".join(f"# {line}\n" for line in lines))
        yield joined_lines([quoted_cells([_clean(each.declared.name)], SPACE) for each in table.columns], SPACE)
        for columns in _text_batches(table.batches):
            yield joined_lines([quoted_cells(cells, SPACE) for cells in columns], SPACE)


def yaml_header(owner: str, entries: list[dict[str, Any]], meta: Mapping[str, Any], form: str) -> str:
    """Return astropy's description of a table, which is the same in ECSV and in Parquet."""
    from astropy.io.misc import yaml

    header = {"datatype": entries, **({"meta": meta} if meta else {}), "schema": "astropy-2.0"}
    with as_input_error(lambda error: f"{owner} has metadata that {form} cannot hold: {error}."):
        return str(yaml.dump(header, default_flow_style=None, sort_keys=False, width=120))


def ecsv_meta(catalogue: Catalogue, declared: Declarations | None = None) -> dict[str, Any]:
    """Return the catalogue's metadata, with the frame of its positions unless a saved SkyCoord may give that."""
    meta = dict((declared or catalogue.declared).ecsv_meta)
    if catalogue.choice.is_declared and SERIALIZED_COLUMNS not in meta:
        meta |= {card.keyword: card.value for card in catalogue.frame_cards()}
    return meta


def ecsv_entry(column: TypedColumn) -> dict[str, Any]:
    declared = column.declared
    own = {"name": declared.name, "unit": declared.unit, "description": declared.description}
    entry = {key: _clean(text) for key, text in own.items() if text}
    meta = {"meta": {"ucd": declared.ucd}} if declared.ucd else {}
    return {
        **entry,
        **meta,
        **declared.ecsv_entry,
        **entry,
        "datatype": "string" if column.dtype.kind == "S" else column.dtype.name,
    }


def votable_parts(catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results) -> Iterator[bytes]:
    with typed_table(catalogue, new_columns, results, as_utf8) as table:
        start, end_tag, end = _votable_without_rows(catalogue, table.columns).rpartition(b"</TABLE>")
        yield start + b"<DATA><TABLEDATA>\n"
        for columns in _text_batches(table.batches):
            cells = (_votable_cells(column, each) for column, each in zip(table.columns, columns, strict=True))
            yield encoded("".join(f"<TR><TD>{'</TD><TD>'.join(row)}</TD></TR>\n" for row in zip(*cells, strict=True)))
        yield b"</TABLEDATA></DATA>" + end_tag + end


def _votable_without_rows(catalogue: Catalogue, columns: Sequence[TypedColumn]) -> bytes:
    from astropy.io.votable import tree

    choice, content = catalogue.choice, io.BytesIO()
    ucds = catalogue.position_ucds()
    # astropy warns of units that the standard does not list, such as K_CMB, but writes them.
    with warnings.catch_warnings(action="ignore"):
        document, resource = tree.VOTableFile(version="1.4"), tree.Resource()
        table = tree.TableElement(document)
        document.resources.append(resource)
        resource.tables.append(table)
        if has_coosys := bool(ucds and choice.system):
            system = _COOSYS_SYSTEMS.get(choice.system, "geo_app")
            if choice.frame == "ecliptic":
                system = "ecl_FK4" if system == "eq_FK4" else "ecl_FK5"
            equinox = choice.equinox and f"{'B' if system.endswith('FK4') else 'J'}{choice.equinox:g}"
            resource.coordinate_systems.append(tree.CooSys(ID="frame", system=system, equinox=equinox, config=_VERSION))
        for index, column in enumerate(columns):
            field = votable_field(document, column, index, ucds.get(index))
            field.ref = "frame" if has_coosys and index in ucds else None
            table.fields.append(field)
        document.to_xml(content)
    return content.getvalue()


def votable_field(document: Any, column: TypedColumn, index: int, default_ucd: str | None = None) -> Any:
    from astropy.io.votable import tree

    declared, datatype = column.declared, _VOTABLE_TYPES.get(column.dtype.str[1:], "unicodeChar")
    field = tree.Field(
        document,
        ID=f"column_{index + 1}" if declared.name == "frame" else None,
        name=_clean(declared.name),
        datatype=datatype,
        arraysize="*" if datatype == "unicodeChar" else None,
        unit=_clean(declared.unit) or None,
        ucd=declared.ucd or default_ucd,
        config=_VERSION,
    )
    field.description = _clean(declared.description) or None
    return field


def _votable_cells(column: TypedColumn, cells: list[str]) -> list[str]:
    if column.dtype.kind == "S":
        return [escape(cell, quote=False).replace("\r", "&#13;") for cell in cells]
    return [{"inf": "+Inf", "-inf": "-Inf", "nan": "NaN"}.get(cell, cell) for cell in cells]


def _text_batches(batches: Iterator[list[MaskedValues]]) -> Iterator[list[list[str]]]:
    """Yield the text of each column, for a few rows at a time. A gap is an empty string."""
    for columns in batches:
        for part in row_slices(len(columns[0].gaps), len(columns)):
            yield [_texts(MaskedValues(numbers[part], gaps[part])) for numbers, gaps in columns]


def _texts(values: MaskedValues) -> list[str]:
    if values.numbers.dtype.kind == "S":
        return [cell.decode() for cell in values.numbers.tolist()]
    if values.numbers.dtype.kind == "b":
        return list(np.where(values.gaps, "", np.where(values.numbers, "True", "False")).tolist())
    return cells_of(values)


def _clean(text: str) -> str:
    """Write control characters, and bytes that are not UTF-8, as backslash escapes."""
    decoded = encoded(text).decode("utf-8", "backslashreplace")
    return _CONTROL_CHARACTERS.sub(lambda match: ascii(match[0])[1:-1], decoded)


def as_utf8(text: str) -> bytes:
    return _clean(text).encode()
