"""Named arrays with attributes, read one block at a time. The array readers make them and the writers store them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from hpxtool.errors import InputError
from hpxtool.geometry.ranges import bounding_range, contiguous_chunks, split
from hpxtool.io.memory import allocatable_memory
from hpxtool.io.sizes import format_size
from hpxtool.io.stopping import check_stop
from hpxtool.limits import CHUNK_COPIES
from hpxtool.model.skymap import Field
from hpxtool.model.source import ColumnGroup
from hpxtool.objects import ArrayDataset
from hpxtool.types import Array, DType

Shape = tuple[int, ...]
Spans = tuple[range, ...]
"""A rectangular block of an array, as one range of indices for each axis."""
Attributes = Mapping[str, Any]

CHUNK_BYTES = 4 << 20
_ALWAYS_FITTING_BYTES = 32 << 20


@dataclass(frozen=True, eq=False)
class Variable:
    """An array with named dimensions. Its values are as stored: not scaled, and with their fill values."""

    name: str
    dims: tuple[str, ...]
    shape: Shape
    dtype: DType
    """The stored type, in native byte order."""
    reader: Callable[[Spans], Array]
    """Returns a block. Any thread may call it, and must not modify the result.

    A Dask worker gets the variables of a local Zarr store by pickling, so their readers must not be closures.
    """
    chunks: Shape
    """The shape of the blocks that are cheapest to read whole."""
    attributes: Attributes = field(default_factory=dict)
    storage: Attributes = field(default_factory=dict)
    """The input's compression settings, under the key "netcdf" or "zarr"."""
    is_chunked: bool = False
    """Whether the file is stored in exactly these chunks, each of which must be decompressed whole."""
    is_memory_mapped: bool = False
    """Whether blocks are views of a memory map, and so are not worth caching."""
    default_fill: int | None = None
    """The integer that netCDF reads where nothing was written, if no _FillValue replaces it."""
    masks_invalid: bool = False
    """Whether values outside the valid range are blanks. They are for netCDF4, but not for xarray, which reads Zarr."""
    start_fetch: Callable[[Spans], None] | None = None
    """For a remote variable: a function that starts to download the chunks of a block, and returns at once."""
    chosen: Field | None = None
    """For a variable of a map: its record of meaning, and whether it is only a helper."""
    is_recomputed: bool = False
    """Whether xarray may have computed the values from another variable, whose attributes it kept."""
    region_shape: Shape | None = None
    """For an output variable: the shape of the regions whose blocks all read the same input chunks.

    It is None if each block has input chunks of its own.
    """
    column_groups: Sequence[ColumnGroup] = ()
    """For an output variable: the groups of the map's columns. Each region is then one block of the sky."""

    @classmethod
    def from_array(cls, name: str, dims: tuple[str, ...], values: Array, attributes: Attributes) -> "Variable":
        values = values.astype(values.dtype.newbyteorder("="))
        chunks = contiguous_chunks(values.shape, values.itemsize, CHUNK_BYTES)
        return cls(name, dims, values.shape, values.dtype, partial(_block_of, values), chunks, attributes)

    @property
    def absent(self) -> int | None:
        """For a boolean variable of a map: the value of the cells that it does not list, if that is recorded."""
        record = self.chosen.record if self.chosen and self.dtype.kind == "b" else {}
        return {"0": 0, "1": 1}.get(record.get("absent", ""))

    @property
    def nbytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    @property
    def lengths(self) -> dict[str, int]:
        """The length of each dimension, by name."""
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def is_numeric(self) -> bool:
        """Whether the values are booleans, or numbers of at most double precision."""
        return self.dtype.kind in "biufc" and self.dtype.itemsize <= (16 if self.dtype.kind == "c" else 8)

    @property
    def is_dimension_coordinate(self) -> bool:
        """Whether the variable is named after its only dimension, as in `time(time)`."""
        return self.dims == (self.name,)

    def read(self, spans: Spans | None = None) -> Array:
        """Return one block, or the whole array."""
        check_stop()
        values = self.reader(full_spans(self.shape) if spans is None else spans)
        return np.asarray(values).astype(self.dtype, copy=False)

    def prefetch(self, spans: Spans) -> None:
        """Say that a block is about to be read."""
        if self.start_fetch:
            self.start_fetch(spans)

    def prefetching(self, spans: Spans) -> "Variable":
        """Return a variable that prefetches a block as soon as any part of the variable is needed."""
        if self.start_fetch is None:
            return self
        unrequested = [spans]

        def start_fetch(needed: Spans) -> None:
            with suppress(IndexError):
                self.prefetch(unrequested.pop())
            self.prefetch(needed)

        def read(needed: Spans) -> Array:
            start_fetch(needed)
            return self.reader(needed)

        return replace(self, reader=read, start_fetch=start_fetch)

    def read_chunks(self) -> Iterator[tuple[Spans, Array]]:
        """Yield the spans and the values of every chunk."""
        for spans in product(*map(split, full_spans(self.shape), self.chunks)):
            yield spans, self.read(spans)

    def get_text(self, attribute: str) -> str:
        """Return the text of an attribute, or "" if the attribute is missing or is not text."""
        value = self.attributes.get(attribute)
        return value.strip() if isinstance(value, str) else ""

    def names_in(self, attribute: str) -> list[str]:
        """Return the variables that an attribute lists, without the paths of their groups."""
        return [path.rpartition("/")[2] for path in self.get_text(attribute).split()]

    def attributes_except(self, *names: str) -> dict[str, Any]:
        return {key: value for key, value in self.attributes.items() if key not in names}

    def astype(self, dtype: DType, convert: Callable[[Array], Array] = np.asarray) -> "Variable":
        """Return a variable whose blocks pass through `convert` and are then cast to `dtype`."""
        return replace(self, dtype=dtype, reader=partial(_converted_block, self, convert))

    def select(self, selection: Mapping[str, Sequence[int]]) -> "Variable":
        """Return the part of the variable at the given indices of each named dimension: a range, or any others."""
        if not selection.keys() & set(self.dims):
            return self
        whole = full_spans(self.shape)
        chosen = [selection.get(dim, span) for dim, span in zip(self.dims, whole, strict=True)]
        spans = tuple(own if isinstance(own, range) else span for own, span in zip(chosen, whole, strict=True))
        shape = spans_to_shape(spans)
        part = replace(self._viewed(spans, range(len(spans))), shape=shape, chunks=tuple(map(min, self.chunks, shape)))
        for axis, places in enumerate(chosen):
            if not isinstance(places, range):
                part = part._taken(axis, places)
        return part

    def _taken(self, axis: int, places: Sequence[int]) -> "Variable":
        taken, shape = _Taken(self, axis, places), (*self.shape[:axis], len(places), *self.shape[axis + 1 :])
        chunks = list(map(min, self.chunks, shape))
        if self.is_memory_mapped:
            chunks[axis] = 1  # only a single plane is still a view
        start_fetch = self.start_fetch and taken.start_fetch
        return replace(self, shape=shape, chunks=tuple(chunks), reader=taken.read, start_fetch=start_fetch)

    def move_dims_last(self, last_dims: Sequence[str]) -> "Variable":
        """Return the variable transposed so that it ends in `last_dims`."""
        axes = [axis for axis, dim in enumerate(self.dims) if dim not in last_dims]
        axes += [self.dims.index(dim) for dim in last_dims]
        if axes == sorted(axes):
            return self
        return replace(
            self._viewed(full_spans(self.shape), axes),
            dims=tuple(self.dims[axis] for axis in axes),
            shape=tuple(self.shape[axis] for axis in axes),
            chunks=tuple(self.chunks[axis] for axis in axes),
            region_shape=None,
        )

    def _viewed(self, selection: Spans, axes: Sequence[int]) -> "Variable":
        view = _View(self, selection, axes)
        return replace(self, reader=view.read, start_fetch=self.start_fetch and view.start_fetch)


@dataclass(frozen=True)
class Dataset(ArrayDataset):
    """The variables and global attributes of one group of a netCDF file or a Zarr store."""

    variables: Mapping[str, Variable]
    attributes: Attributes
    unlimited_dims: frozenset[str] = frozenset()
    """The dimensions along which a netCDF file can grow."""

    @property
    def nbytes(self) -> int:
        return sum(variable.nbytes for variable in self.variables.values())

    def inherit_from(self, parent: "Dataset") -> "Dataset":
        """Return this group with the attributes, scalars and matching coordinates of its parent group added."""
        used_dims = {pair for child in self.variables.values() for pair in zip(child.dims, child.shape, strict=True)}
        named = {name for child in self.variables.values() for name in child.names_in("coordinates")}
        inherited = {
            name: variable
            for name, variable in parent.variables.items()
            if used_dims.issuperset(variable.lengths.items())
            and (
                variable.dims in ((), (name,)) or name in named or variable.get_text("standard_name") == "healpix_index"
            )
        }
        bounds = {
            name for each in inherited.values() for key in ("bounds", "climatology") for name in each.names_in(key)
        }
        inherited |= {name: variable for name, variable in parent.variables.items() if name in bounds}
        attributes = {**parent.attributes, **self.attributes}
        return Dataset({**inherited, **self.variables}, attributes, self.unlimited_dims | parent.unlimited_dims)


def check_chunk_fits(owner: str, name: str, chunk_bytes: int) -> None:
    """Raise an error before a stored chunk is read, if there is not enough memory to decompress it."""
    if chunk_bytes > _ALWAYS_FITTING_BYTES and chunk_bytes > (limit := allocatable_memory() // CHUNK_COPIES):
        raise InputError(
            f"{name} in {owner} is stored in chunks of {format_size(chunk_bytes)}, and a chunk must be read whole. The "
            f"limit is {format_size(limit)}, a third of the available memory. Store the data in smaller chunks."
        )


def memory_chunks(shape: Shape, dtype: DType) -> Shape:
    """Return the chunks of an array in memory. A chunk is only a view there, so the last axis is never divided."""
    return contiguous_chunks(shape, dtype.itemsize, max(CHUNK_BYTES, prod(shape[-1:]) * dtype.itemsize))


def full_spans(shape: Shape) -> Spans:
    return tuple(map(range, shape))


def spans_to_shape(spans: Spans) -> Shape:
    return tuple(map(len, spans))


def spans_to_slices(spans: Spans) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in spans)


def _block_of(values: Array, spans: Spans) -> Array:
    return values[spans_to_slices(spans)]


def _converted_block(variable: Variable, convert: Callable[[Array], Array], spans: Spans) -> Array:
    return convert(variable.read(spans))


@dataclass(frozen=True)
class _View:
    """The `selection` of a variable, transposed to the order of `axes`."""

    variable: Variable
    selection: Spans
    axes: Sequence[int]

    def read(self, spans: Spans) -> Array:
        return self.variable.reader(self._original_spans(spans)).transpose(self.axes)

    def start_fetch(self, spans: Spans) -> None:
        self.variable.prefetch(self._original_spans(spans))

    def _original_spans(self, spans: Spans) -> Spans:
        parts = spans_to_slices(spans)
        return tuple(selected[parts[self.axes.index(axis)]] for axis, selected in enumerate(self.selection))


@dataclass(frozen=True)
class _Taken:
    """The planes of a variable at any `places` along one axis."""

    variable: Variable
    axis: int
    places: Sequence[int]

    def read(self, spans: Spans) -> Array:
        self.start_fetch(spans)
        out = np.empty(spans_to_shape(spans), self.variable.dtype)
        for block, positions, offsets in self._blocks(spans):
            values = self.variable.reader(block)
            if len(spans[self.axis]) == 1:
                return values
            np.moveaxis(out, self.axis, 0)[positions] = np.moveaxis(values, self.axis, 0)[offsets]
        return out

    def start_fetch(self, spans: Spans) -> None:
        for block, _, _ in self._blocks(spans) if self.variable.start_fetch else ():
            self.variable.prefetch(block)

    def _blocks(self, spans: Spans) -> Iterator[tuple[Spans, Array, Array]]:
        """Yield the blocks to read, with the positions of their planes in the result and in the block.

        Planes that share a chunk are read together, so that the chunk is decompressed only once.
        """
        span = spans[self.axis]
        places = np.array(self.places[span.start : span.stop], np.int64)
        chunk_numbers = places // self.variable.chunks[self.axis]
        for number in np.unique(chunk_numbers):
            positions = np.flatnonzero(chunk_numbers == number)
            own = bounding_range(places[positions].tolist())
            yield (*spans[: self.axis], own, *spans[self.axis + 1 :]), positions, places[positions] - own.start
