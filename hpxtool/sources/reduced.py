"""Sources at a lower nside than those that they read."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpxtool.geometry.facets import Box, gathered
from hpxtool.numerics.types import Array, DType
from hpxtool.sources.bundles import Bundle, BundledSource
from hpxtool.sources.reduction import Reduction
from hpxtool.sources.source import BLOCK_SIDE, Source

_TALLY_BYTES = 16  # a term and a weight


class ReducedSource(Source):
    is_costly = True

    def __init__(self, source: Source, nside: int, reduction: Reduction) -> None:
        super().__init__(nside, reduction.dtype, reduction.null)
        self.source = source
        self.factor = source.nside // nside
        self.reduction = reduction

    def occupied(self, box: Box) -> list[Box]:
        return gathered(
            (part.coarser(self.factor) for part in self.source.occupied(box.finer(self.factor))), BLOCK_SIDE
        )

    def read_into(self, box: Box, out: Array) -> None:
        _reduce([self], box, [out], BLOCK_SIDE)


class _Reductions(Bundle):
    def __init__(self, members: list[ReducedSource], below: Bundle) -> None:
        super().__init__(_TALLY_BYTES * len(members))
        self._members = members
        self._below = below

    @property
    def pixels_at_once(self) -> int:
        # Enough turns for two threads to share, though each reads far more than it gives.
        return max(min(super().pixels_at_once, 8 * self._below.pixels_at_once // self._members[0].factor ** 2), 1)

    def read_all(self, box: Box) -> Sequence[Array]:
        outs = [np.empty(box.shape, member.dtype) for member in self._members]
        _reduce(self._members, box, outs, self._below.block_side, self._below)
        return outs


def bundled(sources: list[Source]) -> list[Source]:
    """The same sources, with those that reduce the members of one bundle made a bundle in turn."""
    groups: dict[Bundle, dict[int, ReducedSource]] = {}
    for at, source in enumerate(sources):
        if isinstance(source, ReducedSource) and source.source.bundle:
            groups.setdefault(source.source.bundle, {})[at] = source
    result = list(sources)
    for below, members in groups.items():
        bundle = _Reductions(list(members.values()), below)
        for number, (at, member) in enumerate(members.items()):
            result[at] = BundledSource(member, bundle, number)
    return result


def _reduce(members: list[ReducedSource], box: Box, outs: list[Array], side: int, below: Bundle | None = None) -> None:
    """Fill each of `outs`, reading blocks of `side` pixels from every member in turn."""
    factor = members[0].factor
    for tile in box.tiles(BLOCK_SIDE // 2):
        tallies = [
            (np.full(tile.shape, each.reduction.neutral, each.reduction.term_dtype), np.zeros(tile.shape))
            for each in members
        ]
        for block in _blocks(members[0].source, tile.finer(factor), factor, side):
            if below:
                below.start_turn()
            for member, tally in zip(members, tallies, strict=True):
                _add(member, block, tile, *tally)
        for member, tally, out in zip(members, tallies, outs, strict=True):
            out[tile.within(box)] = member.reduction.finish(*tally, whole=factor**2)


def _blocks(source: Source, box: Box, factor: int, side: int) -> Iterator[Box]:
    """Separate boxes that hold the data of `box`, each made of whole squares that fold evenly."""
    square = min(factor, side)
    for part in gathered(source.occupied(box), side):
        yield from part.coarser(square).finer(square).tiles(side)


def _add(member: ReducedSource, block: Box, tile: Box, terms: Array, weights: Array) -> None:
    reduction, factor = member.reduction, member.factor
    values = member.source.peek(block)
    with np.errstate(all="ignore"):
        target = block.coarser(factor)
        if reduction.adds_plainly:
            # Any blank makes its sum NaN, so the sums show whether there was one.
            sums = _folded(np.add, values, target.shape, terms.dtype)
            if np.isfinite(sums).all():
                terms[target.within(tile)] += sums
                weights[target.within(tile)] += values.size // sums.size
                return
        for part in block.tiles(BLOCK_SIDE // 4):
            target = part.coarser(factor)
            place = target.within(tile)
            new_terms, new_weights = reduction.terms(values[part.within(block)])
            reduction.combine(terms[place], _folded(reduction.combine, new_terms, target.shape), out=terms[place])
            weights[place] += _folded(np.add, new_weights, target.shape)


def _folded(combine: np.ufunc, values: Array, shape: tuple[int, int], dtype: DType | None = None) -> Array:
    """Combine the values of each equal rectangle, so that an array of `shape` is left."""
    folded: Array = combine.reduce(values.reshape(shape[0], -1, values.shape[1]), axis=1, dtype=dtype or values.dtype)
    while folded.shape[1] > shape[1]:
        folded = combine(folded[:, ::2], folded[:, 1::2])
    return folded
