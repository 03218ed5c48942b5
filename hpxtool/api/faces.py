"""Converting between maps and faces in memory, for neural networks. Only numpy is needed."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpxtool.api.checks import check_arguments
from hpxtool.choices import Ordering, Orientation
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.geometry.face_arrays import (
    DEFAULT_ORIENTATION,
    FACE_TRANSFORMS,
    FaceTransform,
    canonical_orientation,
    fill_halos,
)
from hpxtool.geometry.facets import FACETS, check_ordering, is_power_of_two, nside_of, pixels_to_nested, pixels_to_ring
from hpxtool.geometry.ranges import range_to_array, split
from hpxtool.model.blanks import UNSEEN
from hpxtool.objects import DataArray, XarrayDataset
from hpxtool.types import Array, Indices

_MAX_TABLE_NSIDE = 256
_STRIP_PIXELS = 1 << 17


@check_arguments
def map_to_faces(
    values: Any, *, ordering: Ordering, orientation: Orientation = DEFAULT_ORIENTATION, pad: int = 0
) -> Any:
    """Arrange HEALPix maps as twelve square faces, in memory.

    Parameters
    ----------
    values : array_like or xarray.DataArray or xarray.Dataset
        Maps of shape ``(..., 12 * N**2)``. A masked array keeps its mask, and a Dask array stays lazy. In an xarray
        object, the dimension of cells is found by its name or its metadata, and need not be the last.
    ordering : {"ring", "nested"}
        The ordering of the maps.
    orientation : str, default "west-cw"
        The corner of each facet that is at ``[0, 0]`` (``north``, ``east``, ``south`` or ``west``), followed by
        ``-cw`` or ``-ccw``. ``"dlwp"`` is the same as ``"north-cw"``.
    pad : int, default 0
        The width of a halo that is filled from the neighbouring faces.

    Returns
    -------
    array or xarray.Dataset
        Faces of shape ``(..., 12, N + 2 * pad, N + 2 * pad)``, with the dtype of `values`. A Dataset gives a Dataset,
        in which each variable on the cells ends in the dimensions ``face``, ``y`` and ``x``.

    Examples
    --------
    >>> hpxtool.map_to_faces(np.zeros((5, 12 * 8**2)), ordering="nested", pad=1).shape
    (5, 12, 10, 10)
    """
    transform = _transform_of(orientation, pad)
    if isinstance(values, DataArray | XarrayDataset):
        from hpxtool.api.xarray_faces import cells_to_faces

        arrange = partial(map_to_faces, ordering=ordering, orientation=orientation, pad=pad)
        return cells_to_faces(values, arrange, ordering, None if pad else orientation)
    array = _array_of(values)
    nside = nside_of(array.shape[-1]) if array.ndim else None
    if nside is None:
        raise InputError(f"The map has shape {array.shape}, but its last axis must have 12 nside^2 values.")
    _check_sizes(nside, ordering, pad)
    convert = partial(_to_faces, nside=nside, ordering=ordering, transform=transform, pad=pad)
    if not _is_lazy(array):
        return convert(array)
    facets, side = _facets_at_once(ordering, pad), nside + 2 * pad
    array = array.rechunk((*_leading_chunks(array, 1, facets * nside**2), facets * nside**2))
    chunks = (*array.chunks[:-1], (facets,) * (12 // facets), (side,), (side,))
    return array.map_blocks(convert, chunks=chunks, new_axis=[array.ndim, array.ndim + 1], meta=_meta(array, chunks))


@check_arguments
def faces_to_map(faces: Any, *, ordering: Ordering, orientation: Orientation | None = None, pad: int = 0) -> Any:
    """Convert twelve square faces back to HEALPix maps, in memory.

    Parameters
    ----------
    faces : array_like or xarray.DataArray or xarray.Dataset
        Faces of shape ``(..., 12, N + 2 * pad, N + 2 * pad)``. In an xarray object, the dimensions ``face``, ``y`` and
        ``x`` are found by name.
    ordering : {"ring", "nested"}
        The ordering of the result.
    orientation : str, optional
        The orientation of the faces, as in `map_to_faces`. The default is the one that a Dataset states, or else
        ``"west-cw"``.
    pad : int, default 0
        The width of the halo, which is dropped.

    Returns
    -------
    array or xarray.Dataset
        Maps of shape ``(..., 12 * N**2)``. A Dataset gives a Dataset with the dimension ``cell``.

    Examples
    --------
    >>> faces = hpxtool.map_to_faces(np.arange(48), ordering="ring")
    >>> hpxtool.faces_to_map(faces, ordering="ring")[:5].tolist()
    [0, 1, 2, 3, 4]
    """
    transform = _transform_of(orientation or DEFAULT_ORIENTATION, pad)
    if isinstance(faces, DataArray | XarrayDataset):
        from hpxtool.api.xarray_faces import faces_to_cells

        return faces_to_cells(faces, partial(faces_to_map, ordering=ordering, pad=pad), ordering, orientation)
    array = _array_of(faces)
    if array.ndim < 3 or array.shape[-3:] != (12, array.shape[-1], array.shape[-1]) or array.shape[-1] <= 2 * pad:
        side = f"N + {2 * pad}" if pad else "N"
        raise InputError(f"The faces have shape {array.shape}, but must be (..., 12, {side}, {side}).")
    nside = array.shape[-1] - 2 * pad
    _check_sizes(nside, ordering, pad)
    if not pad and not is_power_of_two(nside):
        emit_notes([f"The faces are read as nside {nside}, which is no power of two. If they have a halo, pass pad."])
    array = array[..., pad : pad + nside, pad : pad + nside]
    convert = partial(_to_map, ordering=ordering, transform=transform)
    if not _is_lazy(array):
        return convert(array)
    facets = _facets_at_once(ordering, 0)
    array = array.rechunk((*_leading_chunks(array, 3, facets * nside**2), facets, nside, nside))
    chunks = (*array.chunks[:-3], (facets * nside**2,) * (12 // facets))
    return array.map_blocks(convert, chunks=chunks, drop_axis=[-2, -1], meta=_meta(array, chunks))


def _array_of(given: Any) -> Any:
    given = given.data if hasattr(given, "dims") and hasattr(given, "data") else given  # as in an xarray Variable
    return given if _is_lazy(given) else as_array(given)


def as_array(given: ArrayLike) -> Array:
    try:
        return np.asanyarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The values cannot be converted to a numpy array: {error}") from error


def _is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "map_blocks")


def _transform_of(orientation: Orientation, pad: int) -> FaceTransform:
    if pad < 0:
        raise OptionError(f"pad is {pad}, but cannot be negative.")
    return FACE_TRANSFORMS[canonical_orientation(orientation)]


def _check_sizes(nside: int, ordering: Ordering, pad: int) -> None:
    check_ordering("The map", nside, ordering)
    if pad > nside:
        raise OptionError(f"pad is {pad}, but a halo can be no wider than a face, which is {nside}.")


def _facets_at_once(ordering: Ordering, pad: int) -> int:
    """Return the number of facets in a Dask chunk. Without a halo, a nested facet does not depend on the others."""
    return 1 if ordering == "nested" and not pad else 12


def _leading_chunks(array: Any, sky_axes: int, pixels: int) -> list[Any]:
    """Return the Dask chunks of the leading axes, which change only if a chunk would otherwise become too large."""
    planes = int(np.prod(array.chunksize[:-sky_axes]))
    is_large = planes * pixels * array.dtype.itemsize > 128 << 20 and not array.dtype.hasobject
    return ["auto" if is_large else own for own in array.chunks[:-sky_axes]]


def _meta(array: Any, chunks: tuple[Any, ...]) -> Any:
    return np.empty_like(array._meta, shape=(0,) * len(chunks))


def _to_faces(values: Array, *, nside: int, ordering: Ordering, transform: FaceTransform, pad: int) -> Array:
    """Convert all twelve facets, or a single nested facet."""
    facets, side = values.shape[-1] // nside**2, nside + 2 * pad

    def arranged(part: Array, blend: Callable[[Array, Array], Array]) -> Array:
        part = part if part.flags.c_contiguous else part.copy()  # or `take` would copy it for each strip
        padded = np.empty_like(part, shape=(*part.shape[:-1], facets, side, side), order="C")
        faces = padded[..., pad : pad + nside, pad : pad + nside]
        for index, table in _tables(nside, ordering, transform, facets):
            faces[(..., *index)] = part.take(table, axis=-1, mode="wrap")  # the fastest mode; nothing wraps
        if pad:
            fill_halos(FACE_TRANSFORMS["north-cw"].apply(transform.undo(padded)), pad, blend)
        return padded

    if not isinstance(values, np.ma.MaskedArray):
        return arranged(values, _mean)
    mask = arranged(np.ma.getmaskarray(values), np.logical_or if values.dtype.kind in "fc" else _mean)
    return np.ma.MaskedArray(arranged(values.data, _mean), mask, fill_value=values.fill_value)


def _to_map(faces: Array, *, ordering: Ordering, transform: FaceTransform) -> Array:
    if isinstance(faces, np.ma.MaskedArray):
        data, mask = (
            _to_map(each, ordering=ordering, transform=transform) for each in (faces.data, np.ma.getmaskarray(faces))
        )
        return np.ma.MaskedArray(data, mask, fill_value=faces.fill_value)
    facets, nside = faces.shape[-3:-1]
    shape = (*faces.shape[:-3], facets * nside**2)
    if nside <= _MAX_TABLE_NSIDE:
        return faces.reshape(shape).take(_inverse_table(nside, ordering, transform, facets), axis=-1, mode="wrap")
    values = np.empty_like(faces, shape=shape, order="C")
    for index, table in _tables(nside, ordering, transform, facets):
        for plane in np.ndindex(values.shape[:-1]):
            values[plane][table] = faces[plane][index]
    return values


def _mean(first: Array, second: Array) -> Array:
    """Return the mean of floats. For any other type, which cannot hold a mean, return `first`."""
    if first.dtype.kind not in "fc":
        return first
    with np.errstate(all="ignore"):
        mean: Array = first / 2 + second / 2
        for each in (first, second) if first.itemsize > 2 else ():
            is_unseen = np.isclose(np.asarray(each), UNSEEN, rtol=1e-6)
            mean[is_unseen] = each[is_unseen]
    return mean


def _tables(
    nside: int, ordering: Ordering, transform: FaceTransform, facets: int
) -> Iterator[tuple[tuple[Any, ...], Indices]]:
    """Yield an index into the faces, and the HEALPix index of each pixel there. A small map has one cached table."""
    if nside <= _MAX_TABLE_NSIDE:
        yield (slice(None),) * 3, _whole_table(nside, ordering, transform, facets)
        return
    for facet in FACETS[:facets]:
        for ys in split(range(nside), max(_STRIP_PIXELS // nside, 1)):
            yield (facet, slice(ys.start, ys.stop), slice(None)), _table(nside, ordering, transform, facet, ys)


@lru_cache(maxsize=4)
def _whole_table(nside: int, ordering: Ordering, transform: FaceTransform, facets: int) -> Indices:
    return np.stack([_table(nside, ordering, transform, facet, range(nside)) for facet in FACETS[:facets]])


@lru_cache(maxsize=4)
def _inverse_table(nside: int, ordering: Ordering, transform: FaceTransform, facets: int) -> Indices:
    return np.argsort(_whole_table(nside, ordering, transform, facets), axis=None)


def _table(nside: int, ordering: Ordering, transform: FaceTransform, facet: int, ys: range) -> Indices:
    box = transform.box_at(nside, facet, ys, range(nside))
    rows, cols = range_to_array(box.rows)[:: transform.row_step], range_to_array(box.cols)[:: transform.col_step]
    rows, cols = (rows, cols[:, None]) if transform.swaps else (rows[:, None], cols)
    if ordering == "nested":
        return pixels_to_nested(nside, facet, rows, cols)
    if facet == 4:  # its rings wrap around at longitude 0
        return pixels_to_ring(nside, facet, rows, cols)
    # Along a diagonal the index falls by one for each row, so the facet's edge gives all the others.
    diagonals = range_to_array(range(1 - nside, nside))
    first_rows = np.maximum(-diagonals, 0)
    starts = pixels_to_ring(nside, facet, first_rows, first_rows + diagonals) + first_rows
    table: Indices = starts[cols - rows + nside - 1] - rows
    return table
