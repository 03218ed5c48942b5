"""Converting the values that mean "no data" between tables and images, so that they come back bit for bit.

A table may mark a blank with UNSEEN, with its BAD_DATA value or with a NaN. In a float image all of these are NaN.
UNSEEN becomes the plain NaN that any program writes, so a pixel that a user blanks in the image returns as UNSEEN. Each
other value becomes a NaN with its own payload (the spare bits of a NaN), from which it can be restored.
"""

from collections.abc import Callable, Iterable
from functools import cache, reduce

import numpy as np

from hpxtool.model.skymap import Scaling
from hpxtool.model.source import Source
from hpxtool.types import Array, DType

UNSEEN = -1.6375e30
LOGICAL_NULL = 255  # in an image, false is 0 and true is 1
INT64_NULL = int(np.iinfo(np.int64).min)
"""The blank of computed integers."""

# These payloads are part of the file format. They are in the high bits of the mantissa, which survive a cast.
_PAYLOAD_BASE = 0x0A5C00
_NAN, _NEGATIVE_NAN, _ALL_BITS_NAN, _SINGLE_UNSEEN, _BAD_DATA, _SINGLE_BAD_DATA, _LISTED_UNSEEN = range(1, 8)

# healpy treats every value within 1e-5 of UNSEEN as blank. The distance of such a value from UNSEEN, in units of the
# last place, is added to this payload.
_NEAR_UNSEEN = 0x200
_TOLERANCE = 1e-5

_STEP_SLACK = 0.05
_CACHED_VALUES = 1 << 17
_SEARCH_WIDTH = 1 << 16

Translation = Callable[[Array], None]
"""A function that replaces values in a contiguous array, in place."""


@cache
def table_to_image(dtype: DType, bad_data: float | None = None, *, listed: bool = False) -> Translation:
    """Return the translation of a table's blank values to NaNs.

    `listed` is for a partial map, in which a row that holds UNSEEN must be told apart from a pixel without a row.
    """
    own_nans = [(nan, _payload_nan(dtype, code)) for code, nan in _plain_nans(dtype).items()]
    unseen = (_bits(dtype, UNSEEN), _payload_nan(dtype, _LISTED_UNSEEN) if listed else _bits(dtype, np.nan))
    others = [(bits, _payload_nan(dtype, code)) for code, bits in _sentinels(dtype, bad_data).items()]
    return _replacing(
        dtype, [*own_nans, unseen, *others], _shifting(dtype, _bits(dtype, UNSEEN), _payload_nan(dtype, _NEAR_UNSEEN))
    )


@cache
def image_to_table(dtype: DType, bad_data: float | None = None, gap: float = UNSEEN) -> Translation:
    """Return the inverse of `table_to_image`. A pixel that the table never had gets the value `gap`."""
    plain = _plain_nans(dtype)
    unseen = _bits(dtype, UNSEEN)
    # A payload whose value this column cannot hold, as after a change of precision, still means no data.
    meanings = dict.fromkeys(range(_SINGLE_UNSEEN, _LISTED_UNSEEN + 1), unseen) | plain | _sentinels(dtype, bad_data)
    marked = [(_payload_nan(dtype, code), bits) for code, bits in meanings.items()]
    return _replacing(
        dtype,
        [*((nan, _bits(dtype, gap)) for nan in plain.values()), *marked],
        _shifting(dtype, _payload_nan(dtype, _NEAR_UNSEEN), unseen),
    )


def values_to_nan(dtype: DType, sentinels: Iterable[float], *, keeps_nans: bool = False) -> Translation:
    """Return a translation of `sentinels` to NaN that need not be reversed.

    With `keeps_nans`, existing NaNs get a payload, so that they can be told apart from the sentinels.
    """
    values, nan = list(sentinels), _bits(dtype, np.nan)
    own_nans = [(bits, _payload_nan(dtype, code)) for code, bits in _plain_nans(dtype).items() if keeps_nans]
    patterns = {_bits(dtype, value) for each in values for value in (each, _as_float32(each))}
    near = _shifting(dtype, _bits(dtype, UNSEEN), _payload_nan(dtype, _NEAR_UNSEEN)) if UNSEEN in values else None
    return _replacing(dtype, own_nans + [(bits, nan) for bits in patterns], near)


def blanking(dtype: DType, value: float, *, reversible: bool) -> Translation:
    """Return a translation that blanks `value`.

    With `reversible`, the value is restored later as the map's BAD_DATA.
    """
    own = {code: bits for code, bits in _sentinels(dtype, value).items() if code != _SINGLE_UNSEEN}
    if reversible and own:
        return _replacing(dtype, [(bits, _payload_nan(dtype, code)) for code, bits in own.items()])
    patterns = own.values() if np.isfinite(value) else [_bits(dtype, value)]
    return _replacing(dtype, [(bits, _bits(dtype, np.nan)) for bits in patterns])


def is_plain_nan(values: Array) -> Array:
    """Return a mask of the NaNs that have none of hpxtool's payloads."""
    bits = values.view(f"u{values.itemsize}")
    return np.isin(bits, list(_plain_nans(values.dtype).values()))


def is_listed(source: Source, values: Array) -> Array:
    """Return a mask of the values that have data, or are a NaN or UNSEEN for which a partial map has a row."""
    return ~is_plain_nan(values) if values.dtype.kind == "f" else source.has_data(values)


def furthest_value(dtype: DType, scaling: Scaling) -> int:
    """Return the stored integer whose physical value is furthest from zero."""
    unsigned = scaling.zero > 0 or (dtype.kind == "u" and scaling.zero == 0)
    return int(np.iinfo(dtype).max if unsigned else np.iinfo(dtype).min)


def unused_value(dtype: DType, read_values: Callable[[], Iterable[Array]], scaling: Scaling) -> tuple[DType, int]:
    """Find an integer that the data does not contain, to mark blanks.

    Return its type, widened if necessary, and its value.

    `read_values` starts a new pass over the data. The value is as far from zero as possible.
    """
    limits, furthest = np.iinfo(dtype), furthest_value(dtype, scaling)
    unsigned = furthest == limits.max
    if not any((values == furthest).any() for values in read_values()):
        return dtype, furthest
    width = min(_SEARCH_WIDTH, limits.max - limits.min + 1)
    for skipped in range(0, 1 << 62 if dtype.itemsize == 8 else 1, width):
        low = limits.max - skipped - width + 1 if unsigned else limits.min + skipped
        free = np.ones(width, bool)
        for values in read_values():
            near = values[values >= low] if unsigned else values[values <= low + width - 1]
            offsets = near.astype(np.int64) - np.array(low, dtype).astype(np.int64)  # both wrap alike for uint64
            free[offsets[(offsets >= 0) & (offsets < width)]] = False
        if free.any():
            return dtype, low + int(np.flatnonzero(free)[-1 if unsigned else 0])
    wider = np.dtype(f">i{2 * dtype.itemsize}")
    # With the offset added, the value must still fit the type.
    return wider, int(np.iinfo(wider).max if scaling.zero < 0 else np.iinfo(wider).min)


def filled(given: Array) -> tuple[Array, int | None]:
    """Return a plain array in which masked floats are NaN, and the value given to masked integers and booleans."""
    mask, values = np.ma.getmask(given), np.asarray(np.ma.getdata(given))
    if not np.any(mask) or values.dtype.kind not in "biufc":
        return values, None
    if values.dtype.kind in "fc":
        return np.where(mask, values.dtype.type(np.nan), values), None
    if values.dtype.kind == "b":
        return np.where(mask, np.uint8(LOGICAL_NULL), values), LOGICAL_NULL
    dtype, null = unused_value(values.dtype, lambda: [values[~mask]], Scaling())
    return np.where(mask, dtype.type(null), values), null


def stored_integer(value: float | None, dtype: DType, scaling: Scaling) -> int | None:
    """Return the integer that stores the physical `value` in a column of `dtype`, or None if there is none."""
    if value is None or dtype.kind == "f":
        return None
    if scaling.keeps_integers and value % 1:
        return None
    # In floats, the offset of uint64 would swamp a small value.
    stored = int(value) - scaling.zero if scaling.keeps_integers else (value - scaling.zero) / scaling.scale
    if not np.iinfo(dtype).min <= stored <= np.iinfo(dtype).max:
        return None
    # A physical value that was typed or printed is seldom an exact multiple of the scale.
    return round(stored) if abs(stored - round(stored)) <= _STEP_SLACK else None


def _as_float32(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _bits(dtype: DType, value: float) -> Array:
    """Return the stored bytes of `value` as an unsigned integer, which can be compared without a byte swap."""
    with np.errstate(over="ignore"):
        return np.array(value, dtype).view(f"u{dtype.itemsize}")[()]


def _from_pattern(dtype: DType, pattern: int) -> Array:
    return np.array(pattern, f">u{dtype.itemsize}").view(f"u{dtype.itemsize}")[()]


def _payload_nan(dtype: DType, code: int) -> Array:
    """Return the bits of the NaN with payload number `code`."""
    quiet_nan, shift = (0x7FC << 20, 0) if dtype.itemsize == 4 else (0x7FF8 << 48, 29)
    return _from_pattern(dtype, quiet_nan | (_PAYLOAD_BASE + code) << shift)


def _plain_nans(dtype: DType) -> dict[int, Array]:
    """Return the bits of the NaNs that numpy and C, 0/0 on x86, and CFITSIO produce, by payload number."""
    return {
        _NAN: _bits(dtype, np.nan),
        _NEGATIVE_NAN: _bits(dtype, -np.nan),
        _ALL_BITS_NAN: _from_pattern(dtype, (1 << 8 * dtype.itemsize) - 1),
    }


def _sentinels(dtype: DType, bad_data: float | None) -> dict[int, Array]:
    values = {_SINGLE_UNSEEN: _as_float32(UNSEEN)}
    if bad_data is not None and np.isfinite(_as_float32(bad_data)) and bool(_as_float32(bad_data)) == bool(bad_data):
        values |= {_BAD_DATA: bad_data, _SINGLE_BAD_DATA: _as_float32(bad_data)}
    elif bad_data is not None and dtype.itemsize == 8:
        values[_BAD_DATA] = bad_data
    return {code: _bits(dtype, value) for code, value in values.items()}


def _replacing(dtype: DType, pairs: list[tuple[Array, Array]], then: Translation | None = None) -> Translation:
    """Return a translation that replaces the first bit pattern of each pair by the second, and then calls `then`."""
    # Ordinary values lack the high exponent bits that all these patterns share, so one pass can rule them out.
    shared = reduce(np.bitwise_and, (old for old, _ in pairs), _bits(dtype, np.nan) if then else ~_bits(dtype, 0))

    def translate(values: Array) -> None:
        flat = values.reshape(-1).view(f"u{dtype.itemsize}")
        for bits in (flat[start : start + _CACHED_VALUES] for start in range(0, len(flat), _CACHED_VALUES)):
            if (bits & shared).max() == shared:
                for old, new in pairs:
                    if (found := bits == old).any():
                        np.putmask(bits, found, new)
                if then:
                    then(bits)

    return translate


def _shifting(dtype: DType, old: Array, new: Array) -> Translation:
    """Return a translation that moves the bit patterns near `old` to the same distance from `new`.

    A pattern is near if it is within healpy's tolerance for UNSEEN.
    """
    number = np.dtype(f"{dtype.byteorder.replace('=', '<')}i{dtype.itemsize}")
    start, end = (int(np.array(bits).view(number)) for bits in (old, new))
    reach = int(-UNSEEN * _TOLERANCE / float(np.spacing(dtype.type(-UNSEEN))))
    # These patterns all begin with the same 16 bits, which is quick to test.
    head = np.array(-1 << 8 * dtype.itemsize - 16, number).view(f"u{dtype.itemsize}")[()]

    def shift(bits: Array) -> None:
        if (places := np.flatnonzero(bits & head == old & head)).size:
            distances = bits[places].view(number) - start
            near = np.abs(distances) <= reach
            bits.view(number)[places[near]] = distances[near] + end

    return shift
