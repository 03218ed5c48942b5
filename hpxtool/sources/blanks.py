"""How a table's marks for "no data" become an image's, and come back bit for bit.

In a float image every such mark is NaN. UNSEEN becomes the plain NaN that any program writes, so that a
pixel blanked by hand returns as UNSEEN. Each other mark becomes a NaN with a payload of its own.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce

import numpy as np

from hpxtool.numerics.types import Array, DType
from hpxtool.sources.skymap import Scaling

UNSEEN = -1.6375e30
LOGICAL_NULL = 255  # in an image, false is 0 and true is 1

# These payloads are part of the file format. They stand at the top of the mantissa, where a cast keeps them.
_PAYLOAD_BASE = 0x0A5C00
_NAN, _NEGATIVE_NAN, _ALL_BITS_NAN, _SINGLE_UNSEEN, _BAD_DATA, _SINGLE_BAD_DATA, _LISTED_UNSEEN = range(1, 8)

_CACHED_VALUES = 1 << 16
_SEARCH_WIDTH = 1 << 16

Translation = Callable[[Array], None]


def table_to_image(dtype: DType, bad_data: float | None = None, *, listed: bool = False) -> Translation:
    """`listed` is for a partial map, where a row that says UNSEEN differs from no row."""
    own_nans = [(nan, _marked(dtype, code)) for code, nan in _plain_nans(dtype).items()]
    unseen = (_bits(dtype, UNSEEN), _marked(dtype, _LISTED_UNSEEN) if listed else _bits(dtype, np.nan))
    others = [(bits, _marked(dtype, code)) for code, bits in _sentinels(dtype, bad_data).items()]
    return _replacing(dtype, [*own_nans, unseen, *others])


def image_to_table(dtype: DType, bad_data: float | None = None) -> Translation:
    plain = _plain_nans(dtype)
    unseen = _bits(dtype, UNSEEN)
    # A mark that this column cannot hold, as after a change of precision, still means no data.
    meanings = dict.fromkeys(range(_SINGLE_UNSEEN, _LISTED_UNSEEN + 1), unseen) | plain | _sentinels(dtype, bad_data)
    marked = [(_marked(dtype, code), bits) for code, bits in meanings.items()]
    return _replacing(dtype, [*((nan, unseen) for nan in plain.values()), *marked])


def values_to_nan(dtype: DType, sentinels: Iterable[float]) -> Translation:
    """For sentinels that need not come back as themselves."""
    patterns = {_bits(dtype, value) for each in sentinels for value in (each, _single(each))}
    return _replacing(dtype, [(bits, _bits(dtype, np.nan)) for bits in patterns])


def is_plain_nan(values: Array) -> Array:
    bits = values.view(f"u{values.itemsize}")
    return np.isin(bits, list(_plain_nans(values.dtype).values()))


def unused_value(dtype: DType, samples: Callable[[], Iterable[Array]], scaling: Scaling) -> tuple[DType, int]:
    """A value that `samples` lack, as far from zero as may be, and the type that holds it: wider if need be."""
    limits = np.iinfo(dtype)
    unsigned = scaling.zero > 0 or (dtype.kind == "u" and scaling.zero == 0)
    furthest = int(limits.max if unsigned else limits.min)
    if not any((values == furthest).any() for values in samples()):
        return dtype, furthest
    width = min(_SEARCH_WIDTH, limits.max - limits.min + 1)
    for skipped in range(0, 1 << 62 if dtype.itemsize == 8 else 1, width):
        low = limits.max - skipped - width + 1 if unsigned else limits.min + skipped
        free = np.ones(width, bool)
        for values in samples():
            near = values[values >= low] if unsigned else values[values <= low + width - 1]
            offsets = near.astype(np.int64) - low
            free[offsets[(offsets >= 0) & (offsets < width)]] = False
        if free.any():
            return dtype, low + int(np.flatnonzero(free)[-1 if unsigned else 0])
    wider = np.dtype(f">i{2 * dtype.itemsize}")
    # With the offset added, the value must still fit the type.
    return wider, int(np.iinfo(wider).max if scaling.zero < 0 else np.iinfo(wider).min)


def _single(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _bits(dtype: DType, value: float) -> Array:
    """The stored bytes of `value` as an unsigned integer, for comparing without a byte swap."""
    with np.errstate(over="ignore"):
        return np.array(value, dtype).view(f"u{dtype.itemsize}")[()]


def _from_pattern(dtype: DType, pattern: int) -> Array:
    return np.array(pattern, f">u{dtype.itemsize}").view(f"u{dtype.itemsize}")[()]


def _marked(dtype: DType, code: int) -> Array:
    quiet_nan, shift = (0x7FC << 20, 0) if dtype.itemsize == 4 else (0x7FF8 << 48, 29)
    return _from_pattern(dtype, quiet_nan | (_PAYLOAD_BASE + code) << shift)


def _plain_nans(dtype: DType) -> dict[int, Array]:
    """The NaNs of numpy and C, of 0/0 on x86, and of CFITSIO."""
    return {
        _NAN: _bits(dtype, np.nan),
        _NEGATIVE_NAN: _bits(dtype, -np.nan),
        _ALL_BITS_NAN: _from_pattern(dtype, (1 << 8 * dtype.itemsize) - 1),
    }


def _sentinels(dtype: DType, bad_data: float | None) -> dict[int, Array]:
    values = {_SINGLE_UNSEEN: _single(UNSEEN)}
    if bad_data is not None and np.isfinite(_single(bad_data)) and bool(_single(bad_data)) == bool(bad_data):
        values |= {_BAD_DATA: bad_data, _SINGLE_BAD_DATA: _single(bad_data)}
    elif bad_data is not None and dtype.itemsize == 8:
        values[_BAD_DATA] = bad_data
    return {code: _bits(dtype, value) for code, value in values.items()}


def _replacing(dtype: DType, pairs: list[tuple[Array, Array]]) -> Translation:
    """Replace each bit pattern in turn, in place, in a contiguous array."""
    # Ordinary values lack the high exponent bits that all these patterns share, and one pass shows it.
    shared = reduce(np.bitwise_and, (old for old, _ in pairs))

    def translate(values: Array) -> None:
        for bits in _cache_sized(values.reshape(-1).view(f"u{dtype.itemsize}")):
            if (bits & shared).max() == shared:
                for old, new in pairs:
                    if (found := bits == old).any():
                        np.putmask(bits, found, new)

    return translate


def _cache_sized(values: Array) -> Iterator[Array]:
    return (values[start : start + _CACHED_VALUES] for start in range(0, len(values), _CACHED_VALUES))
