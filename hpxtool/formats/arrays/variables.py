"""Named arrays with attributes, read a block at a time. Readers give them and writers take them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, Protocol

import numpy as np

from hpxtool.geometry.ranges import split
from hpxtool.types import Array, DType

Shape = tuple[int, ...]
Spans = tuple[range, ...]
Attributes = Mapping[str, Any]

CHUNK_BYTES = 4 << 20


class BlockReader(Protocol):
    """Any thread may ask for a block, and must not change it."""

    def read(self, spans: Spans) -> Array: ...


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]
    shape: Shape
    dtype: DType
    """In native byte order. The values are as stored: still packed, and with their fill values."""
    blocks: BlockReader
    chunks: Shape
    """The shape of the blocks that are best read whole."""
    attributes: Attributes = field(default_factory=dict)
    storage: Attributes = field(default_factory=dict)
    """How a format compressed it, under that format's name."""
    is_chunked: bool = False
    """Whether the file has these very chunks, each of which must be unpacked whole."""
    is_mapped: bool = False
    """Whether a block costs nothing until it is touched, so that none is worth keeping."""
    tract: Shape | None = None
    """The shape of the regions whose blocks are made from the same chunks, where those are not a block's own."""

    @classmethod
    def of(cls, name: str, dims: tuple[str, ...], values: Array, attributes: Attributes) -> "Variable":
        values = values.astype(values.dtype.newbyteorder("="))
        chunks = even_chunks(values.shape, values.itemsize)
        return cls(name, dims, values.shape, values.dtype, _InMemoryBlocks(values), chunks, attributes)

    @property
    def size(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biufc" and self.dtype.itemsize <= (16 if self.dtype.kind == "c" else 8)

    def read(self, spans: Spans | None = None) -> Array:
        values = self.blocks.read(full_spans(self.shape) if spans is None else spans)
        return np.asarray(values).astype(self.dtype, copy=False)

    def parts(self) -> Iterator[tuple[Spans, Array]]:
        for spans in product(*map(split, full_spans(self.shape), self.chunks)):
            yield spans, self.read(spans)

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute)
        return value.strip() if isinstance(value, str) else ""

    def without(self, *attributes: str) -> "Variable":
        return replace(self, attributes={key: value for key, value in self.attributes.items() if key not in attributes})

    def converted(self, dtype: DType, convert: Callable[[Array], Array] = np.asarray) -> "Variable":
        return replace(self, dtype=dtype, blocks=_Converted(self, convert))

    def cut(self, wanted: Mapping[str, range]) -> "Variable":
        """Only the `wanted` span of each dimension that it names."""
        if not wanted.keys() & set(self.dims):
            return self
        spans = tuple(wanted.get(dim, span) for dim, span in zip(self.dims, full_spans(self.shape), strict=True))
        chunks = tuple(map(min, self.chunks, shape_of(spans)))
        return replace(self, shape=shape_of(spans), chunks=chunks, blocks=_Window(self.blocks, spans))

    def ending_in(self, last: Sequence[str]) -> "Variable":
        """With these dimensions moved to the end."""
        order = [at for at, dim in enumerate(self.dims) if dim not in last] + [self.dims.index(dim) for dim in last]
        if order == sorted(order):
            return self
        dims = tuple(self.dims[at] for at in order)
        shape, chunks = (tuple(each[at] for at in order) for each in (self.shape, self.chunks))
        return replace(self, dims=dims, shape=shape, chunks=chunks, blocks=_Transposed(self.blocks, order), tract=None)


@dataclass(frozen=True)
class Dataset:
    variables: Mapping[str, Variable]
    attributes: Attributes

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables.values())

    def within(self, above: "Dataset") -> "Dataset":
        """As a group, which inherits the attributes, the scalars and the coordinates of the one that holds it."""
        lengths = {pair for each in self.variables.values() for pair in zip(each.dims, each.shape, strict=True)}
        inherited = {
            name: each
            for name, each in above.variables.items()
            if not each.dims or (each.dims == (name,) and (name, *each.shape) in lengths)
        }
        return Dataset({**inherited, **self.variables}, {**above.attributes, **self.attributes})


def full_spans(shape: Shape) -> Spans:
    return tuple(map(range, shape))


def shape_of(spans: Spans) -> Shape:
    return tuple(map(len, spans))


def slices_of(spans: Spans) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in spans)


def even_chunks(shape: Shape, itemsize: int, budget: int = CHUNK_BYTES) -> Shape:
    """The largest block within `budget` bytes that is one run of a C-ordered array."""
    chunks, room = [], budget // max(itemsize, 1)
    for length in reversed(shape):
        chunks.append(max(min(length, room), 1))
        room //= max(length, 1)
    return tuple(reversed(chunks))


@dataclass(frozen=True)
class _InMemoryBlocks:
    values: Array

    def read(self, spans: Spans) -> Array:
        return self.values[slices_of(spans)]


@dataclass(frozen=True)
class _Converted:
    variable: Variable
    convert: Callable[[Array], Array]

    def read(self, spans: Spans) -> Array:
        return self.convert(self.variable.read(spans))


@dataclass(frozen=True)
class _Window:
    blocks: BlockReader
    spans: Spans

    def read(self, spans: Spans) -> Array:
        return self.blocks.read(tuple(own[part] for own, part in zip(self.spans, slices_of(spans), strict=True)))


@dataclass(frozen=True)
class _Transposed:
    blocks: BlockReader
    order: list[int]

    def read(self, spans: Spans) -> Array:
        return self.blocks.read(tuple(spans[self.order.index(at)] for at in range(len(spans)))).transpose(self.order)
