"""A model of a map in a few lines of numpy, and random maps with every kind of column. It uses nothing of hpxtool."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

FLOATS, INTEGERS = ("f4", "f8"), ("u1", "i2", "u2", "i4", "u4", "i8", "u8")
# The unit, the possible types and the default rule of each column.
KINDS = {
    "TEMP": ("K", FLOATS, "mean"),
    "PROB": ("", FLOATS, "sum"),
    "PROBDENSITY": ("sr-1", FLOATS, "fraction"),
    "FLUX": ("Jy/pixel", FLOATS, "sum"),
    "FLUX_ERR": ("Jy/pixel", FLOATS, "quadrature"),
    "EVENTS": ("count/pixel", INTEGERS, "sum"),
    "HITS": ("", INTEGERS, "mean"),
    "LABEL": ("", INTEGERS, "mean"),
    "FLAGS": ("", INTEGERS, "mean"),
    "FRACGOOD": ("", FLOATS, "fraction"),
    "II_COV": ("K2", FLOATS, "mean"),
    "OK": ("", ("b1",), "mean"),
    "Q_STOKES": ("K", FLOATS, "mean"),
    "U_STOKES": ("K", FLOATS, "mean"),
}
RULES = ("mean", "sum", "min", "max", "variance", "fraction", "quadrature", "or", "mode", "median")
SENTINEL = 5
"""A value that many pixels have, for `--blank`."""


@dataclass(frozen=True)
class Column:
    values: np.ndarray
    """Floats of the shape (planes, pixels) in nested ordering, with NaN for blanks."""
    unit: str = ""
    dtype: str = "f8"
    rule: str = "mean"

    @property
    def nside(self):
        return round((self.values.shape[1] / 12) ** 0.5)


def random_map(random, nside, names=None, *, planes=1, blanks=None):
    """Return columns by name. `blanks` is "none", "shared" by all columns, or "own"."""
    names = random.choice(list(KINDS), random.integers(1, 4), replace=False).tolist() if names is None else names
    blanks, shape = blanks or random.choice(["none", "shared", "own"]), (planes, 12 * nside**2)
    shared, columns = random_gaps(random, shape), {}
    for name in names:
        unit, dtypes, rule = KINDS[name]
        dtype = str(random.choice(dtypes))
        values = random.integers(0, 2 if dtype == "b1" else 9, shape).astype(float)
        if dtype in FLOATS:
            values += random.integers(0, 2, shape) * random.random(shape).astype(np.float32)
            values = (values / 16 if name == "FRACGOOD" else values).astype(dtype).astype(float)
        if blanks != "none" and dtype != "b1":
            values[shared if blanks == "shared" else random_gaps(random, shape)] = np.nan
        columns[name] = Column(values, unit, dtype, rule)
    return columns


def random_gaps(random, shape):
    """Return scattered pixels and some whole facets."""
    facets = np.repeat(random.random((shape[0], 12)) < 0.2, shape[1] // 12, axis=1)
    return facets | (random.random(shape) < 0.3)


def combine(values, rule, weights=None):
    """Combine along the last axis."""
    has_data = ~np.isnan(values)
    if weights is not None:
        has_data &= weights > 0
    weights = np.where(has_data, 1 if weights is None else weights, 0)
    zeroed = np.where(has_data, values, 0)
    with warnings.catch_warnings(action="ignore"):
        result = {
            "mean": lambda: (zeroed * weights).sum(-1) / weights.sum(-1),
            "variance": lambda: (zeroed * weights**2).sum(-1) / weights.sum(-1) ** 2,
            "fraction": lambda: zeroed.mean(-1),
            "sum": lambda: zeroed.sum(-1),
            "quadrature": lambda: np.sqrt((zeroed**2).sum(-1)),
            "min": lambda: np.nanmin(values, -1),
            "max": lambda: np.nanmax(values, -1),
            "or": lambda: np.bitwise_or.reduce(zeroed.astype(int), -1),
            "median": lambda: np.nanmedian(values, -1),
            "mode": lambda: np.apply_along_axis(_mode, -1, values),
            "first": lambda: np.take_along_axis(values, has_data.argmax(-1)[..., None], -1)[..., 0],
            "last": lambda: combine(values[..., ::-1], "first"),
        }[rule]()
    return np.where(has_data.any(-1), result, np.nan)


def _mode(values):
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return distinct[counts.argmax()] if counts.size else np.nan


def at_nside(column, nside, weight=None):
    if nside >= column.nside:
        parts = (nside // column.nside) ** 2
        divisor = {"sum": parts, "quadrature": parts**0.5}.get(column.rule, 1)
        return replace(column, values=np.repeat(column.values, parts, axis=1) / divisor)
    shape = (-1, 12 * nside**2, (column.nside // nside) ** 2)
    weights = weight.values.reshape(shape) if weight and column.rule in ("mean", "variance") else None
    return replace(column, values=combine(column.values.reshape(shape), column.rule, weights))


def blanked(column, is_blank):
    return replace(column, values=np.where(is_blank, np.nan, column.values))


def mask_at_nside(mask, nside):
    return at_nside(Column(mask[None].astype(float)), nside).values[0] >= 0.5
