"""Reading one or more Parquet files, or a pyarrow table, a batch of rows at a time."""

import io
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import parquet

from hpxtool.catalogues.arrow import arrow_numbers
from hpxtool.catalogues.catalogue import (
    CatalogueFormat,
    ColumnContent,
    MaskedValues,
    NumberBatch,
    TypedCatalogue,
    text_of_object,
)
from hpxtool.catalogues.declarations import SERIALIZED_COLUMNS, Declarations, DeclaredColumn, library_errors, row_errors
from hpxtool.catalogues.ecsv_reader import declared_by_astropy, parse_yaml_header
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.errors import InputError
from hpxtool.types import Array, DType

ASTROPY_KEY, VOTABLE_KEY = b"table_meta_yaml", b"IVOA.VOTable-Parquet.content"
LENGTH_PREFIX = b"table::len::"
"""With the name of a column of text, the key of its longest length. astropy cuts the cells to that length."""

_BUFFER_BYTES = 1 << 16  # for each column
_BATCH_BYTES = 8 << 20
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
_WHOLE_OR_GAP = re.compile(r"(?:0|-?[1-9][0-9]{0,17})?")


class ParquetPart(NamedTuple):
    """One file of a catalogue."""

    name: str
    open: Callable[[], IO[bytes]]
    keys: dict[str, str]
    """The columns whose values are in the names of its folders, as in `band=g/`. A gap is an empty string."""


class ArrowCatalogue(TypedCatalogue):
    """A catalogue whose rows come as pyarrow's record batches or tables."""

    def __init__(
        self, name: str, schema: Any, spec: PositionSpec, keys: Mapping[str, list[str]], position: tuple[str, ...] = ()
    ) -> None:
        """`keys` has further columns, each with the texts that it holds."""
        self._keys = []
        for key, texts in keys.items():
            is_whole = all(map(_WHOLE_OR_GAP.fullmatch, texts))
            length = {LENGTH_PREFIX + key.encode(): str(max(1, *map(len, texts)))}
            self._keys.append(pyarrow.field(key, pyarrow.int64() if is_whole else pyarrow.string()))
            schema = schema if is_whole else schema.with_metadata((schema.metadata or {}) | length)
        self.schema = pyarrow.schema([*schema, *self._keys], schema.metadata)
        """The schema of the rows."""
        declared = declared_by_schema(name, schema)
        self.stored = replace(declared, columns=[*declared.columns, *map(DeclaredColumn, keys)], position=position)
        """What is declared about each field of `schema`. Unlike `declared`, it includes the columns that are masks."""

        # astropy saves the mask of a column as another column.
        meta = dict(declared.ecsv_meta)
        masks = {each: f"{each}.mask" for each in declared.names if f"{each}.mask" in declared.names}
        self._masks = masks if masks and meta.pop(SERIALIZED_COLUMNS, None) else {}
        columns = [each for each in self.stored.columns if each.name not in self._masks.values()]
        super().__init__(name, replace(self.stored, columns=columns, ecsv_meta=meta), spec)

    def undivided_names(self, written: CatalogueFormat) -> list[str]:
        if written == "parquet":
            return [*self.stored.names, *self.stored.ecsv_meta.get(SERIALIZED_COLUMNS, {})]
        return super().undivided_names(written)

    def _column(self, rows: Any, index: int) -> ColumnContent:
        column, gaps = self._array_and_mask(rows, index)
        if (dtype := self.declared.columns[index].dtype) is not None and dtype.kind != "U":
            numbers, is_null = arrow_numbers(column, dtype)
            return MaskedValues(numbers, gaps | is_null | np.isnan(numbers))
        with row_errors(self.name, "Parquet"):
            is_date = pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_time(column.type)
            values = (column.cast("string") if is_date else column).to_pylist()
        return ["" if is_gap else text_of_object(value) for value, is_gap in zip(values, gaps.tolist(), strict=True)]

    def _array_and_mask(self, rows: Any, index: int) -> tuple[Any, Array]:
        """Return a column as one plain array, and the mask that astropy saved for it."""
        name = self.names[index]
        column = _in_one_piece(rows[name])
        column = column.dictionary_decode() if pyarrow.types.is_dictionary(column.type) else column
        if name in self._masks and pyarrow.types.is_boolean((mask := rows[self._masks[name]]).type):
            return column, arrow_numbers(_in_one_piece(mask), np.dtype(bool)).numbers
        return column, np.zeros(len(column), bool)


class ArrowTableCatalogue(ArrowCatalogue):
    """A pyarrow table in memory."""

    def __init__(self, name: str, table: Any, spec: PositionSpec) -> None:
        for label, labels in _range_indices(table.schema, len(table)).items():
            table = table.append_column(label, pyarrow.array(np.arange(labels.start, labels.stop, labels.step)))
        if len(set(table.column_names)) < table.num_columns:
            raise InputError(f"{name} has two columns of the same name.")
        self._table = table
        super().__init__(name, table.schema, spec, {})

    def to_table(self) -> Any:
        from astropy.table import Table

        from hpxtool.catalogues.column_types import TypedColumn, output_columns
        from hpxtool.catalogues.ecsv_votable_writer import ecsv_entry, ecsv_meta
        from hpxtool.catalogues.tables import table_column

        if SERIALIZED_COLUMNS in self.declared.ecsv_meta:
            return None
        table = Table(meta=ecsv_meta(self))
        for index, declared in enumerate(output_columns(self)):
            column, gaps = self._array_and_mask(self._table, index)
            gaps = gaps | arrow_numbers(column.is_null(), np.dtype(bool)).numbers
            with library_errors(self.name, "a table of astropy"):
                if declared.dtype is not None and declared.dtype.kind != "U":
                    values = arrow_numbers(column, declared.dtype).numbers
                elif pyarrow.types.is_string(column.type) or pyarrow.types.is_large_string(column.type):
                    values = column.fill_null("").to_numpy(zero_copy_only=False).astype(str)
                else:
                    values = column.to_numpy(zero_copy_only=False)
                entry = ecsv_entry(TypedColumn(declared, values.dtype, bool(gaps.any())))
                table.add_column(table_column(entry, MaskedValues(values, gaps)), copy=False)
        return table

    def _row_batches(self, size: int) -> Iterator[Any]:
        return (self._table.slice(start, size) for start in range(0, len(self._table), size))


class ParquetCatalogue(ArrowCatalogue):
    def __init__(
        self, name: str, parts: Sequence[ParquetPart], spec: PositionSpec, position: tuple[str, ...] = ()
    ) -> None:
        """`position` has the names of the position columns, if a HATS catalogue states them."""
        self._parts = parts
        schema, self.row_count = _common_schema(name, parts)
        self._read_fields = list(schema)
        keys = {key: [part.keys[key] for part in parts] for key in parts[0].keys if key not in schema.names}
        super().__init__(name, schema, spec, keys, position)

    def number_batches(self, indices: Sequence[int]) -> Iterator[NumberBatch]:
        names = {self.names[index] for index in (*self.choice.indices, *indices)}
        names |= {self._masks[name] for name in names if name in self._masks}
        self._read_fields = [field for field in self._read_fields if field.name in names]
        return super().number_batches(indices)

    def _row_batches(self, size: int) -> Iterator[Any]:
        for part in self._parts:
            with row_errors(part.name, "Parquet"), part.open() as file:
                yield from self._read(part, file, size)

    def _read(self, part: ParquetPart, file: IO[bytes], size: int) -> Iterator[Any]:
        reader = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        names = [field.name for field in self._read_fields]
        ranges, start = _range_indices(reader.schema_arrow, reader.metadata.num_rows), 0
        # A cell may be a long list or text, so the number of cells says little about a batch's memory.
        groups = map(reader.metadata.row_group, range(reader.num_row_groups))
        stored = [group.column(at) for group in groups for at in range(group.num_columns)]
        read_bytes = sum(
            each.total_uncompressed_size for each in stored if each.path_in_schema.startswith(tuple(names))
        )
        size = max(min(size, _BATCH_BYTES * reader.metadata.num_rows // max(read_bytes, 1)), 1)
        for batch in reader.iter_batches(size, columns=[name for name in names if name not in ranges]):
            arrays = []
            for field in self._read_fields:
                labels = ranges.get(field.name)
                column = batch[field.name] if labels is None else pyarrow.array(labels[start : start + len(batch)])
                arrays.append(column if column.type == field.type else column.cast(field.type))
            for key in self._keys:
                text = part.keys[key.name]
                value = text if key.type == pyarrow.string() else int(text) if text else None
                arrays.append(pyarrow.repeat(pyarrow.scalar(value, key.type), len(batch)))
            start += len(batch)
            yield pyarrow.record_batch(arrays, [*names, *(key.name for key in self._keys)])


def _in_one_piece(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pyarrow.ChunkedArray) else column


def _common_schema(name: str, parts: Sequence[ParquetPart]) -> tuple[Any, int]:
    """Return the schema that holds the values of all files, and the number of rows.

    The files must have the same columns, units and frames.
    """
    schemas, row_count, first_meanings, left_out = [], 0, None, set()
    for part in parts:
        with library_errors(part.name, "Parquet"), part.open() as file:
            reader = parquet.ParquetFile(file)
            schema, rows = reader.schema_arrow, reader.metadata.num_rows
            for index in _range_indices(schema, rows):
                schema = schema.append(pyarrow.field(index, pyarrow.int64()))
        schemas.append(schema)
        row_count += rows
        columns = declared_by_schema(part.name, schema).columns
        meanings = {(column.name, column.unit, column.frame) for column in columns}
        if first_meanings is None:
            first_meanings = meanings
        if len(set(schema.names)) < len(columns):
            raise InputError(f"{part.name} has two columns of the same name.")
        # pandas saves its unnamed index only in the files where that is not a range.
        different = {name for name, *_ in meanings ^ first_meanings}
        left_out |= set(filter(_UNNAMED_INDEX.fullmatch, different))
        if different := different - left_out:
            raise InputError(
                f"{part.name} and {parts[0].name} differ in the column {min(different)}, so they are not one table."
            )
    with library_errors(name, "one Parquet table"):
        kept = [
            pyarrow.schema([field for field in each if field.name not in left_out], each.metadata) for each in schemas
        ]
        common = pyarrow.unify_schemas(kept, promote_options="permissive")
        return common.with_metadata(_common_metadata(common, kept)), row_count


def _common_metadata(common: Any, schemas: Sequence[Any]) -> dict[bytes, bytes]:
    """Return the metadata of the first file, as far as it is true of all files together."""
    metadata, all_metadata = {}, [each.metadata or {} for each in schemas]
    for key, first in all_metadata[0].items():
        values = [each.get(key, b"") for each in all_metadata]
        if key == b"pandas" and len(schemas) > 1:
            described = json.loads(first)
            widened = {field.name for field in schemas[0] if field.type != common.field(field.name).type}
            described["columns"] = [each for each in described["columns"] if each.get("field_name") not in widened]
            metadata[key] = json.dumps(described).encode()
        elif key.startswith(LENGTH_PREFIX) and all(each.isdigit() for each in values):
            metadata[key] = max(values, key=int)
        elif key in (ASTROPY_KEY, VOTABLE_KEY) or len(set(values)) == 1:
            metadata[key] = first
    return metadata


def _range_indices(schema: Any, row_count: int) -> dict[str, range]:
    """Return the named indices that pandas saved as a range in the metadata, instead of as a column."""
    indices = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(each["name"]): range(each["start"], each["stop"], each["step"])
        for each in indices
        if isinstance(each, dict) and each.get("kind") == "range" and each["name"] is not None
    }
    # A part of a table keeps the metadata of the whole.
    return {name: labels for name, labels in ranges.items() if len(labels) == row_count and name not in schema.names}


def declared_by_schema(owner: str, schema: Any) -> Declarations:
    metadata = schema.metadata or {}
    with library_errors(owner, "Parquet"):
        declared = _embedded_declarations(tuple(schema.names), metadata.get(ASTROPY_KEY), metadata.get(VOTABLE_KEY))
    columns = []
    for field, column in zip(schema, declared.columns, strict=True):
        own = {
            key.decode(errors="replace"): text.decode(errors="replace") for key, text in (field.metadata or {}).items()
        }
        unit = column.unit or own.get("unit") or own.get("units", "")
        column = column if column.ucd or column.frame else column.with_ucd(own.get("ucd", ""))
        description = column.description or own.get("description", "")
        columns.append(replace(column, name=field.name, unit=unit, dtype=_dtype(field.type), description=description))
    return replace(declared, columns=columns)


@lru_cache(maxsize=4)
def _embedded_declarations(names: tuple[str, ...], yaml: bytes | None, xml: bytes | None) -> Declarations:
    """Return what astropy's YAML or a VOTable header declares. The files of a folder usually have the same text."""
    owner = "The Parquet metadata"
    declared = Declarations([DeclaredColumn(name) for name in names])
    if yaml:
        declared = declared_by_astropy(owner, parse_yaml_header(yaml.decode().splitlines()), names)
    # Only a SkyCoord says as much about the frames as a VOTable header does.
    if xml and SERIALIZED_COLUMNS not in declared.ecsv_meta:
        from hpxtool.catalogues.votable_reader import declared_by_votable, parse_votable

        document = parse_votable(owner, io.BytesIO(xml))
        by_votable = declared_by_votable(owner, document, document.get_first_table())
        if len(by_votable.columns) == len(names):
            return by_votable
    return declared


def _dtype(arrow_type: Any) -> DType | None:
    types = pyarrow.types
    if types.is_dictionary(arrow_type):
        return _dtype(arrow_type.value_type)
    if types.is_integer(arrow_type) or types.is_floating(arrow_type) or types.is_boolean(arrow_type):
        dtype: DType = np.dtype(arrow_type.to_pandas_dtype())
        return dtype
    return None if types.is_decimal(arrow_type) else np.dtype("U")
