"""Writing a catalogue as Parquet, with the metadata from which pandas and astropy restore its index and units."""

import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow
from pyarrow import parquet

from hpxtool.catalogues.arrow import arrow_array
from hpxtool.catalogues.catalogue import Catalogue, MaskedValues, NewColumn, Results
from hpxtool.catalogues.column_types import TypedColumn, as_typed, output_columns, typed_table
from hpxtool.catalogues.declarations import Declarations, library_errors, row_errors
from hpxtool.catalogues.ecsv_votable_writer import as_utf8, ecsv_entry, ecsv_meta, votable_field, yaml_header
from hpxtool.catalogues.parquet_reader import (
    ASTROPY_KEY,
    LENGTH_PREFIX,
    VOTABLE_KEY,
    ArrowCatalogue,
    declared_by_schema,
)
from hpxtool.errors import OutputError
from hpxtool.io.output import Output

_GROUP_ROWS, _GROUP_BYTES = 1 << 18, 16 << 20  # a row group ends when it reaches either
_DICTIONARY_BYTES = 1 << 16  # pyarrow's own limit spends long on columns whose values all differ
_ARRAY_SUBTYPE = re.compile(r"(?P<type>bool|u?int(?:8|16|32|64)|float(?:32|64))\[(?P<shape>null|\d+(?:,\d+)*)\]")
# These list the columns, so their programs would not see the new ones. Without them, they read Parquet's own schema.
_OTHER_SCHEMAS = (b"org.apache.spark.sql.parquet.row.metadata", b"parquet.avro.schema", b"iceberg.schema")


def parquet_parts(
    catalogue: Catalogue, new_columns: Sequence[NewColumn], results: Results, output: Output
) -> Iterator[bytes]:
    if isinstance(catalogue, ArrowCatalogue):
        schema = _extended_schema(catalogue, catalogue.schema, catalogue.stored, new_columns)
        yield from _file(schema, ([*rows.columns, *map(arrow_array, added)] for rows, added in results), output)
    elif (table := catalogue.to_arrow()) is not None:
        schema = _extended_schema(
            catalogue, table.schema, declared_by_schema(catalogue.name, table.schema), new_columns
        )
        parts = ([*table[rows.start : rows.stop].columns, *map(arrow_array, added)] for rows, added in results)
        yield from _file(schema, parts, output)
    else:
        with typed_table(catalogue, new_columns, results, as_utf8) as (columns, _, batches):
            schema = _new_schema(catalogue, columns)
            parts = ([_array(catalogue.name, *pair) for pair in zip(schema, each, strict=True)] for each in batches)
            yield from _file(schema, parts, output)


def _file(schema: Any, batches: Iterator[list[Any]], output: Output) -> Iterator[bytes]:
    """Yield the bytes of a file, a row group at a time. Each batch has an array for each field."""
    written, group = io.BytesIO(), []
    rows = size = 0
    try:
        with parquet.ParquetWriter(written, schema, dictionary_pagesize_limit=_DICTIONARY_BYTES) as writer:
            for arrays in batches:
                group.append(table := pyarrow.Table.from_arrays(arrays, schema=schema))
                rows, size = rows + len(table), size + table.nbytes
                if rows >= _GROUP_ROWS or size >= _GROUP_BYTES:
                    writer.write_table(pyarrow.concat_tables(group))
                    yield written.getvalue()
                    written.seek(0)
                    written.truncate()
                    group, rows, size = [], 0, 0
            if group:
                writer.write_table(pyarrow.concat_tables(group))
    except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError) as error:
        raise OutputError(f"Cannot write {output.name} as Parquet: {str(error).rstrip('.')}.") from error
    yield written.getvalue()


def _array(owner: str, field: Any, values: MaskedValues) -> Any:
    if not pyarrow.types.is_nested(field.type):
        return arrow_array(values)
    missing = [None] * getattr(field.type, "list_size", 0)
    with row_errors(owner, f"a table with arrays in {field.name}"):
        cells = [np.array(json.loads(cell), object).ravel().tolist() if cell else missing for cell in values.numbers]
        return pyarrow.array(cells, field.type)


def _field(column: TypedColumn) -> Any:
    entry = ecsv_entry(column) | {"ucd": column.declared.ucd}
    if column.dtype.kind != "S":
        arrow_type = pyarrow.from_numpy_dtype(np.dtype(column.dtype.name))
    elif array := _ARRAY_SUBTYPE.fullmatch(str(entry.get("subtype"))):
        # ECSV has arrays as JSON text. In Parquet, astropy expects flat lists.
        size = -1 if array["shape"] == "null" else math.prod(map(int, array["shape"].split(",")))
        arrow_type = pyarrow.list_(pyarrow.from_numpy_dtype(np.dtype(array["type"])), size)
    else:
        arrow_type = pyarrow.string()
    metadata = {key: entry[key] for key in ("unit", "description", "ucd") if entry.get(key)}
    return pyarrow.field(entry["name"], arrow_type, metadata=metadata or None)


def _new_schema(catalogue: Catalogue, columns: Sequence[TypedColumn]) -> Any:
    fields = list(map(_field, columns))
    metadata = {
        b"pandas": _pandas_metadata({}, columns, []),
        ASTROPY_KEY: _astropy_metadata(catalogue.name, fields, columns, ecsv_meta(catalogue)),
    }
    for field, column in zip(fields, columns, strict=True):
        if field.type == pyarrow.string():
            metadata[LENGTH_PREFIX + field.name.encode()] = str(column.dtype.itemsize)
    return pyarrow.schema(fields, metadata)


def _extended_schema(catalogue: Catalogue, schema: Any, stored: Declarations, new_columns: Sequence[NewColumn]) -> Any:
    """Return the schema of the input with the new columns, in which all metadata is still true."""
    ucds = {name: each.ucd for name, each in zip(catalogue.names, output_columns(catalogue), strict=True)}
    columns, added = [], list(map(as_typed, new_columns))
    for each in stored.columns:
        dtype = np.dtype("S") if each.dtype is None or each.dtype.kind == "U" else each.dtype
        columns.append(TypedColumn(replace(each, ucd=ucds.get(each.name, "")), dtype, has_gaps=False))
    columns, fields = [*columns, *added], [*schema, *map(_field, added)]
    metadata = {key: value for key, value in (schema.metadata or {}).items() if key not in _OTHER_SCHEMAS}
    with library_errors(catalogue.name, "Parquet"):
        metadata[ASTROPY_KEY] = _astropy_metadata(catalogue.name, fields, columns, ecsv_meta(catalogue, stored))
        metadata[b"pandas"] = _pandas_metadata(schema.pandas_metadata or {}, added, schema.names)
        if VOTABLE_KEY in metadata:
            metadata[VOTABLE_KEY] = _votable_metadata(metadata[VOTABLE_KEY], columns)
    return pyarrow.schema(fields, metadata)


def _astropy_metadata(owner: str, fields: Sequence[Any], columns: Sequence[TypedColumn], meta: dict[str, Any]) -> str:
    entries = [ecsv_entry(column) | {"name": field.name} for field, column in zip(fields, columns, strict=True)]
    # astropy takes as long to import as a million rows take to write. Plain text can do without, since JSON is YAML.
    if not (meta or any(column.declared.ecsv_entry for column in columns)):
        text = json.dumps({"datatype": entries}, ensure_ascii=False)
        if text.isprintable():
            return text
    return yaml_header(owner, entries, meta, "Parquet")


def _pandas_metadata(described: dict[str, Any], added: Sequence[TypedColumn], names: Sequence[str]) -> str:
    """Return what pandas `described` about the columns `names`, with the `added` columns."""
    columns = [each for each in described.get("columns", []) if each.get("field_name", each["name"]) in names]
    index, own_names = [], [each["name"] for each in columns]
    for level in described.get("index_columns", []):
        is_range = isinstance(level, dict)
        if is_range and level["name"] not in (None, *own_names) and (name := str(level["name"])) in names:
            # The reader has made a column of this range.
            columns.append(_pandas_column(name, "int64", "int64"))
            index.append(name)
        elif is_range or level in names:
            index.append(level)
    # pandas would otherwise read integers with nulls as floats, which round.
    for column in added:
        if column.has_gaps and column.dtype.kind in "iub":
            plain = column.dtype.name
            nullable = "boolean" if plain == "bool" else plain.capitalize().replace("Ui", "UI")
            columns.append(_pandas_column(ecsv_entry(column)["name"], plain, nullable))
    # The name of a new column cannot be read as a number, a date or a tuple, as the other labels may be.
    labels = described.get("column_indexes", [])
    are_text = len(labels) == 1 and labels[0].get("pandas_type") in ("unicode", "string", "object")
    return json.dumps(
        described | {"index_columns": index, "columns": columns, "column_indexes": labels if are_text else []}
    )


def _pandas_column(name: str, pandas_type: str, numpy_type: str) -> dict[str, Any]:
    return {"name": name, "field_name": name, "pandas_type": pandas_type, "numpy_type": numpy_type, "metadata": None}


def _votable_metadata(xml: bytes, columns: Sequence[TypedColumn]) -> bytes:
    """Return the header of a VOParquet file, with a field for each of the last `columns` that it lacks."""
    from hpxtool.catalogues.votable_reader import parse_votable

    document, content = parse_votable("The Parquet metadata", io.BytesIO(xml)), io.BytesIO()
    fields = document.get_first_table().fields
    for index in range(len(fields), len(columns)):
        fields.append(votable_field(document, columns[index], index))
    document.to_xml(content)
    return content.getvalue()
