"""How a table's marks for "no data" become an image's, and come back bit for bit.

In a float image every such mark is NaN. UNSEEN becomes the plain NaN that any program writes, so that a
pixel blanked by hand returns as UNSEEN. Each other mark becomes a NaN with a payload of its own.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, reduce

import numpy as np

from hpxtool.model.skymap import Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

UNSEEN = -1.6375e30
LOGICAL_NULL = 255  # in an image, false is 0 and true is 1

# These payloads are part of the file format. They stand at the top of the mantissa, where a cast keeps them.
_PAYLOAD_BASE = 0x0A5C00
_NAN, _NEGATIVE_NAN, _ALL_BITS_NAN, _SINGLE_UNSEEN, _BAD_DATA, _SINGLE_BAD_DATA, _LISTED_UNSEEN = range(1, 8)

# healpy takes all within 1e-5 of UNSEEN for blank. Such a value's distance from UNSEEN, in the last place, is added
# to this payload.
_NEAR_UNSEEN = 0x200
_TOLERANCE = 1e-5

_STEP_SLACK = 0.05
_CACHED_VALUES = 1 << 17
_SEARCH_WIDTH = 1 << 16

Translation = Callable[[Array], None]


@cache
def table_to_image(dtype: DType, bad_data: float | None = None, *, listed: bool = False) -> Translation:
    """`listed` is for a partial map, where a row that says UNSEEN differs from no row."""
    own_nans = [(nan, _marked(dtype, code)) for code, nan in _plain_nans(dtype).items()]
    unseen = (_bits(dtype, UNSEEN), _marked(dtype, _LISTED_UNSEEN) if listed else _bits(dtype, np.nan))
    others = [(bits, _marked(dtype, code)) for code, bits in _sentinels(dtype, bad_data).items()]
    return _replacing(
        dtype, [*own_nans, unseen, *others], _shifting(dtype, _bits(dtype, UNSEEN), _marked(dtype, _NEAR_UNSEEN))
    )


@cache
def image_to_table(dtype: DType, bad_data: float | None = None, gap: float = UNSEEN) -> Translation:
    """`gap` is what a pixel gets that the table never had."""
    plain = _plain_nans(dtype)
    unseen = _bits(dtype, UNSEEN)
    # A mark that this column cannot hold, as after a change of precision, still means no data.
    meanings = dict.fromkeys(range(_SINGLE_UNSEEN, _LISTED_UNSEEN + 1), unseen) | plain | _sentinels(dtype, bad_data)
    marked = [(_marked(dtype, code), bits) for code, bits in meanings.items()]
    return _replacing(
        dtype,
        [*((nan, _bits(dtype, gap)) for nan in plain.values()), *marked],
        _shifting(dtype, _marked(dtype, _NEAR_UNSEEN), unseen),
    )


def values_to_nan(dtype: DType, sentinels: Iterable[float], *, keeps_nans: bool = False) -> Translation:
    """For sentinels that need not come back as themselves. With `keeps_nans`, a NaN stays apart from them."""
    values, nan = list(sentinels), _bits(dtype, np.nan)
    own_nans = [(bits, _marked(dtype, code)) for code, bits in _plain_nans(dtype).items() if keeps_nans]
    patterns = {_bits(dtype, value) for each in values for value in (each, _single(each))}
    near = _shifting(dtype, _bits(dtype, UNSEEN), _marked(dtype, _NEAR_UNSEEN)) if UNSEEN in values else None
    return _replacing(dtype, own_nans + [(bits, nan) for bits in patterns], near)


def marking(dtype: DType, value: float, *, returns: bool) -> Translation:
    """Blank a value of a source. If it `returns`, it is the map's BAD_DATA."""
    own = {code: bits for code, bits in _sentinels(dtype, value).items() if code != _SINGLE_UNSEEN}
    if returns and own:
        return _replacing(dtype, [(bits, _marked(dtype, code)) for code, bits in own.items()])
    patterns = own.values() if np.isfinite(value) else [_bits(dtype, value)]
    return _replacing(dtype, [(bits, _bits(dtype, np.nan)) for bits in patterns])


def is_plain_nan(values: Array) -> Array:
    bits = values.view(f"u{values.itemsize}")
    return np.isin(bits, list(_plain_nans(values.dtype).values()))


def is_listed(source: Source, values: Array) -> Array:
    """Which of its values have data, or are a NaN or an UNSEEN that a partial map really lists."""
    return ~is_plain_nan(values) if values.dtype.kind == "f" else source.has_data(values)


def furthest_value(dtype: DType, scaling: Scaling) -> int:
    """The stored integer whose true value is furthest from zero."""
    unsigned = scaling.zero > 0 or (dtype.kind == "u" and scaling.zero == 0)
    return int(np.iinfo(dtype).max if unsigned else np.iinfo(dtype).min)


def unused_value(dtype: DType, samples: Callable[[], Iterable[Array]], scaling: Scaling) -> tuple[DType, int]:
    """A value that `samples` lack, as far from zero as may be, and the type that holds it: wider if need be."""
    limits, furthest = np.iinfo(dtype), furthest_value(dtype, scaling)
    unsigned = furthest == limits.max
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


def stored_integer(value: float | None, dtype: DType, scaling: Scaling) -> int | None:
    """How a column of `dtype` stores the true `value`, if it can."""
    if value is None or dtype.kind == "f":
        return None
    stored = value - scaling.zero if scaling.scale == 1 else (value - scaling.zero) / scaling.scale
    if not np.iinfo(dtype).min <= stored <= np.iinfo(dtype).max:
        return None
    # A true value that was typed or printed is seldom a whole number of steps to the last bit.
    return round(stored) if abs(stored - round(stored)) <= (0 if scaling.keeps_integers else _STEP_SLACK) else None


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


def _replacing(dtype: DType, pairs: list[tuple[Array, Array]], then: Translation | None = None) -> Translation:
    """Replace each bit pattern in turn, in place, in a contiguous array. `then` sees the bits of what is left."""
    # Ordinary values lack the high exponent bits that all these patterns share, and one pass shows it.
    shared = reduce(np.bitwise_and, (old for old, _ in pairs), _bits(dtype, np.nan) if then else ~_bits(dtype, 0))

    def translate(values: Array) -> None:
        for bits in _cache_sized(values.reshape(-1).view(f"u{dtype.itemsize}")):
            if (bits & shared).max() == shared:
                for old, new in pairs:
                    if (found := bits == old).any():
                        np.putmask(bits, found, new)
                if then:
                    then(bits)

    return translate


def _shifting(dtype: DType, old: Array, new: Array) -> Translation:
    """Move the bit patterns near `old` to the same distance from `new`. Near is as healpy has it for UNSEEN."""
    number = np.dtype(f"{dtype.byteorder.replace('=', '<')}i{dtype.itemsize}")
    start, end = (int(np.array(bits).view(number)) for bits in (old, new))
    reach = int(-UNSEEN * _TOLERANCE / float(np.spacing(dtype.type(-UNSEEN))))
    # They all begin with the same 16 bits, which is quick to see.
    head = np.array(-1 << 8 * dtype.itemsize - 16, number).view(f"u{dtype.itemsize}")[()]

    def shift(bits: Array) -> None:
        if (places := np.flatnonzero(bits & head == old & head)).size:
            distances = bits[places].view(number) - start
            near = np.abs(distances) <= reach
            bits.view(number)[places[near]] = distances[near] + end

    return shift


def _cache_sized(values: Array) -> Iterator[Array]:
    return (values[start : start + _CACHED_VALUES] for start in range(0, len(values), _CACHED_VALUES))
