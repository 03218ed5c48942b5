"""Reading a Parquet file, or a folder of them, with pyarrow, a batch of rows at a time."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow
from pyarrow import parquet

from hpxtool.catalogues.arrow import arrow_numbers
from hpxtool.catalogues.catalogue import ColumnContent, MaskedValues, NumberBatch, TypedCatalogue, text_of_object
from hpxtool.catalogues.declarations import Declarations, DeclaredColumn, library_errors
from hpxtool.catalogues.ecsv_reader import SERIALIZED_COLUMNS, declared_by_astropy, parse_yaml_header
from hpxtool.catalogues.position_columns import PositionSpec
from hpxtool.errors import InputError
from hpxtool.types import DType

_SUFFIXES = (".parquet", ".parq", ".pq")
_ASTROPY_KEY, _VOTABLE_KEY = b"table_meta_yaml", b"IVOA.VOTable-Parquet.content"
_BUFFER_BYTES = 1 << 20


class ParquetPart(NamedTuple):
    """One file of a catalogue."""

    name: str
    open: Callable[[], IO[bytes]]
    keys: dict[str, str]
    """The columns whose values are in the names of its folders, as in `band=g/`."""


def parts_in_folder(folder: Path) -> list[ParquetPart]:
    """Return the Parquet files in and below a folder, without the hidden files in which libraries keep metadata."""
    parts = []
    for path in sorted(folder.rglob("*")):
        steps = path.relative_to(folder).parts
        if path.suffix.lower() in _SUFFIXES and path.is_file() and not any(step[0] in "._" for step in steps):
            keys = {key: unquote(value) for key, sign, value in (step.partition("=") for step in steps[:-1]) if sign}
            parts.append(ParquetPart(str(path), partial(_open_binary, path), keys))
    if not parts:
        raise InputError(f"{folder} is a folder without Parquet files, so it is not a catalogue.")
    return parts


def _open_binary(path: Path) -> IO[bytes]:
    return path.open("rb")


class ParquetCatalogue(TypedCatalogue):
    def __init__(self, name: str, parts: Sequence[ParquetPart], spec: PositionSpec) -> None:
        self._parts, self._schema = parts, _common_schema(name, parts)
        self._read_fields = list(self._schema)
        declared = _declarations(name, self._schema)
        # astropy saves the mask of a column as another column.
        saved = declared.ecsv_meta.get(SERIALIZED_COLUMNS, {})
        self._masks = {each: f"{each}.mask" for each in declared.names if saved and f"{each}.mask" in declared.names}
        columns = [each for each in declared.columns if each.name not in self._masks.values()]
        self._keys = [key for key in parts[0].keys if key not in declared.names]
        if self._masks:
            declared = replace(
                declared, ecsv_meta={key: each for key, each in declared.ecsv_meta.items() if each is not saved}
            )
        super().__init__(name, replace(declared, columns=[*columns, *map(DeclaredColumn, self._keys)]), spec)

    def number_batches(self, indices: Sequence[int]) -> Iterator[NumberBatch]:
        names = {self.names[index] for index in (*self.choice.indices, *indices)}
        names |= {self._masks[name] for name in names if name in self._masks}
        self._read_fields = [field for field in self._schema if field.name in names]
        return super().number_batches(indices)

    def _row_batches(self, size: int) -> Iterator[Any]:
        for part in self._parts:
            with library_errors(part.name, "Parquet"):
                file = part.open()
            with file:
                batches = self._read(part, file, size)
                while (batch := _next_batch(part, batches)) is not None:
                    yield batch

    def _read(self, part: ParquetPart, file: IO[bytes], size: int) -> Iterator[Any]:
        reader = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        names = [field.name for field in self._read_fields]
        for batch in reader.iter_batches(size, columns=names if len(names) < len(self._schema) else None):
            columns = ((batch[field.name], field.type) for field in self._read_fields)
            arrays = [column if column.type == wanted else column.cast(wanted) for column, wanted in columns]
            arrays += [pyarrow.repeat(part.keys.get(key, ""), len(batch)) for key in self._keys]
            yield pyarrow.record_batch(arrays, [*names, *self._keys])

    def _column(self, rows: Any, index: int) -> ColumnContent:
        declared = self.declared.columns[index]
        column = rows[declared.name]
        column = column.dictionary_decode() if pyarrow.types.is_dictionary(column.type) else column
        gaps = np.zeros(len(column), bool)
        if declared.name in self._masks and pyarrow.types.is_boolean((mask := rows[self._masks[declared.name]]).type):
            gaps = arrow_numbers(mask, np.dtype(bool)).numbers
        if declared.dtype is not None and declared.dtype.kind != "U":
            numbers, is_null = arrow_numbers(column, declared.dtype)
            return MaskedValues(numbers, gaps | is_null | np.isnan(numbers))
        with library_errors(self.name, "Parquet"):
            is_date = pyarrow.types.is_timestamp(column.type) or pyarrow.types.is_time(column.type)
            values = (column.cast("string") if is_date else column).to_pylist()
        return ["" if is_gap else text_of_object(value) for value, is_gap in zip(values, gaps.tolist(), strict=True)]


def _next_batch(part: ParquetPart, batches: Iterator[Any]) -> Any:
    # Around a `yield`, `library_errors` would also hide the warnings of the code that uses the batch.
    with library_errors(part.name, "Parquet"):
        return next(batches, None)


def _common_schema(name: str, parts: Sequence[ParquetPart]) -> Any:
    """Return the schema that holds the values of all files, which must have the same columns, units and frames."""
    schemas, first_meanings = [], None
    for part in parts:
        with library_errors(part.name, "Parquet"), part.open() as file:
            schemas.append(parquet.read_schema(file))
        columns = _declarations(part.name, schemas[-1]).columns
        meanings = {(column.name, column.unit, column.frame) for column in columns}
        if first_meanings is None:
            first_meanings = meanings
        if len(set(schemas[-1].names)) < len(columns):
            raise InputError(f"{part.name} has two columns of the same name.")
        if different := meanings ^ first_meanings:
            column = min(name for name, *_ in different)
            raise InputError(
                f"{part.name} and {parts[0].name} differ in the column {column}, so they are not one table."
            )
    with library_errors(name, "one Parquet table"):
        return pyarrow.unify_schemas(schemas, promote_options="permissive")


def _declarations(owner: str, schema: Any) -> Declarations:
    metadata = schema.metadata or {}
    with library_errors(owner, "Parquet"):
        declared = _embedded_declarations(tuple(schema.names), metadata.get(_ASTROPY_KEY), metadata.get(_VOTABLE_KEY))
    columns = []
    for field, column in zip(schema, declared.columns, strict=True):
        own = {
            key.decode(errors="replace"): text.decode(errors="replace") for key, text in (field.metadata or {}).items()
        }
        unit = column.unit or own.get("unit") or own.get("units", "")
        column = column if column.ucd or column.frame else column.with_ucd(own.get("ucd", ""))
        columns.append(replace(column, name=field.name, unit=unit, dtype=_dtype(field.type)))
    return replace(declared, columns=columns)


@lru_cache(maxsize=4)
def _embedded_declarations(names: tuple[str, ...], yaml: bytes | None, xml: bytes | None) -> Declarations:
    """Return what astropy's YAML or a VOTable header declares. The files of a folder usually have the same text."""
    owner = "The Parquet metadata"
    if yaml:
        header = parse_yaml_header(yaml.decode().splitlines())
        return declared_by_astropy(owner, header, names)
    if xml:
        from hpxtool.catalogues.votable_reader import declared_by_votable, parse_votable

        document = parse_votable(owner, io.BytesIO(xml))
        declared = declared_by_votable(owner, document, document.get_first_table())
        if len(declared.columns) == len(names):
            return declared
    return Declarations([DeclaredColumn(name) for name in names])


def _dtype(arrow_type: Any) -> DType | None:
    types = pyarrow.types
    if types.is_dictionary(arrow_type):
        return _dtype(arrow_type.value_type)
    if types.is_integer(arrow_type) or types.is_floating(arrow_type) or types.is_boolean(arrow_type):
        dtype: DType = np.dtype(arrow_type.to_pandas_dtype())
        return dtype
    return None if types.is_decimal(arrow_type) else np.dtype("U")
