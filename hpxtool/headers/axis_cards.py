"""Converting an extra axis of a map, such as energy or time, to WCS cards and back.

`axis_types` chooses the CTYPE and the unit. The WCS is linear or -LOG if the values allow. Otherwise it only counts the
planes, and the values are in the axis table (see `axis_records`). The -TAB algorithm could point to that table, but
then `WCS(header)` would fail without the rest of the file.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpxtool.errors import InputError
from hpxtool.fits.cards import Card, format_header, make_card
from hpxtool.fits.hdus import Hdu
from hpxtool.fits.keywords import Keywords
from hpxtool.headers.axis_types import (
    SPECTRAL_TYPES,
    TIME_KEYWORDS,
    TIME_SCALES,
    axis_type,
    axis_type_with_dates,
    epoch_offset,
    logarithmic_ctype,
)
from hpxtool.headers.dates import epoch_cards, read_epoch
from hpxtool.headers.image_wcs import tabulated_values
from hpxtool.model.axes import Axis
from hpxtool.model.units import fits_unit, unit_ratio
from hpxtool.types import Array, Indices

_CF_TIME_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_SPECTRAL_KEYWORDS = (
    "RESTFRQ",
    "RESTFREQ",
    "RESTWAV",
    "SPECSYS",
    "SSYSOBS",
    "SSYSSRC",
    "VELOSYS",
    "ZSOURCE",
    "VELREF",
)
_MAX_CNAME_LENGTH = 60

# Tolerances, as fractions of the step between two planes.
_EVEN_SPACING_TOLERANCE = 1e-5
_FLOAT32_SPACING_TOLERANCE = 1e-3
_SAME_PLANE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class AxisWcs:
    """The WCS of one FITS axis that is independent of the other axes."""

    ctype: str
    unit: str = ""
    crval: float = 0
    step: float = 1
    """CDELT times the axis's own PC element, or its CD element."""
    crpix: float = 1

    @classmethod
    def read(cls, keywords: Keywords, number: int) -> "AxisWcs":
        """Read FITS axis `number`. Raise InputError if the PC or CD matrix couples it to another axis."""
        others = [other for other in range(1, max(number, keywords.count("NAXIS", 0), 4) + 1) if other != number]
        off_diagonal = [(i, j) for other in others for i, j in ((number, other), (other, number))]
        for keyword in (f"{stem}{i}_{j}" for stem in ("PC", "CD") for i, j in off_diagonal):
            if keywords.real(keyword, 0):
                raise InputError(
                    f"{keywords.owner} has a non-zero {keyword}, but axis {number} must be independent of the others."
                )
        diagonal = f"{number}_{number}"
        step = keywords.real(f"CDELT{number}", 1) * keywords.real(f"PC{diagonal}", 1)
        if f"PC{diagonal}" not in keywords and "PC1_1" not in keywords:
            step = keywords.real(f"CD{diagonal}", 0) or step
        crval, crpix = keywords.real(f"CRVAL{number}", 0), keywords.real(f"CRPIX{number}", 0)
        return cls(keywords.word(f"CTYPE{number}"), keywords.text(f"CUNIT{number}"), crval, step, crpix)

    @property
    def is_logarithmic(self) -> bool:
        return self.ctype[4:] == "-LOG"

    @property
    def is_counting(self) -> bool:
        """Whether the axis only numbers the planes, and has no physical values."""
        return self.ctype in ("", "COLUMN", "PIXEL", "STOKES") or self.ctype.startswith("INDEX")

    def cards(self, number: int, key: str = "") -> list[Card]:
        """Return the cards that describe this as FITS axis `number`. `key` is the letter of an alternate WCS."""
        texts = {"CTYPE": self.ctype, "CUNIT": self.unit} if self.unit else {"CTYPE": self.ctype}
        numbers = {"CRPIX": float(self.crpix), "CRVAL": float(self.crval), "CDELT": float(self.step)}
        return [make_card(f"{stem}{number}{key}", value) for stem, value in (texts | numbers).items()]

    def values(self, length: int) -> Array:
        """Return the world coordinates of the first `length` planes."""
        return self.values_at(np.arange(length))

    def values_at(self, indices: Indices) -> Array:
        """Return the world coordinates of the planes at these indices, counted from 0."""
        offsets = float(self.step) * (indices + 1.0 - self.crpix)
        with np.errstate(all="ignore"):
            return self.crval * np.exp(offsets / self.crval) if self.is_logarithmic else self.crval + offsets

    def indices_of(self, other: "AxisWcs", length: int) -> Indices | None:
        """Return the index on this axis of each of the `length` planes of `other`, such as a slice of this axis.

        Return None unless the types agree and every plane falls on a different whole index.
        """
        factor = unit_ratio(other.unit, self.unit) if self.unit and other.unit else 1
        if factor is None or other.ctype != self.ctype:
            return None
        with np.errstate(all="ignore"):
            values = other.values(length) * factor
            offsets = self.crval * np.log(values / self.crval) if self.is_logarithmic else values - self.crval
            exact = offsets / self.step + self.crpix - 1
            if not (np.abs(exact - np.rint(exact)) < _SAME_PLANE_TOLERANCE).all() or np.abs(exact).max() > 2**31:
                return None
        indices = np.rint(exact).astype(np.int64)
        return indices if len(set(indices.tolist())) == length else None


def cube_axis_cards(axes: Sequence[Axis]) -> list[Card]:
    """Return the WCS cards of a cube's axes 3, 4 and so on. `axes` has the slowest first, as in numpy."""
    cards: list[Card] = []
    unnumbered: dict[str, Card] = {}
    for number, (axis, wcs) in enumerate(zip(reversed(axes), cube_wcs(axes), strict=True), 3):
        cards += [*wcs.cards(number), make_card(f"CNAME{number}", axis.name[:_MAX_CNAME_LENGTH])]
        for keyword in _SPECTRAL_KEYWORDS + TIME_KEYWORDS:
            value = axis.attributes.get(keyword)
            if isinstance(value, str) or (isinstance(value, int | float) and np.isfinite(value)):
                unnumbered[keyword] = make_card(keyword, value)
        if (
            wcs.ctype[:4] == "TIME"
            and "DATEREF" not in axis.attributes
            and (written := axis_type_with_dates(axis)).epoch
        ):
            scale = [make_card("TIMESYS", written.scale, "the dates count no leap seconds")] if written.scale else []
            unnumbered |= {card.keyword: card for card in epoch_cards(written.epoch) + scale}
    return cards + list(unnumbered.values())


def cube_wcs(axes: Sequence[Axis]) -> list[AxisWcs]:
    """Return the WCS of a cube's axes 3, 4 and so on. `axes` has the slowest first, as in numpy."""
    wcs_axes: list[AxisWcs] = []
    for number, axis in enumerate(reversed(axes), 3):
        wcs = _fit_wcs(axis, number, axis_type_with_dates(axis).offset)
        # wcslib allows only one spectral axis, and our reader tells the axes apart by their CTYPE.
        if any(other.ctype == wcs.ctype or (_is_spectral(other) and _is_spectral(wcs)) for other in wcs_axes):
            wcs = replace(wcs, ctype=f"AX{number:02}-LOG" if wcs.is_logarithmic else f"AXIS{number}")
        wcs_axes.append(wcs)
    return wcs_axes


def _is_spectral(wcs: AxisWcs) -> bool:
    return wcs.ctype.split("-")[0] in SPECTRAL_TYPES


def _fit_wcs(axis: Axis, number: int, offset: float) -> AxisWcs:
    """Return a linear or logarithmic WCS that gives the axis's values less `offset`, or else one that counts planes."""
    counting = AxisWcs(f"INDEX{number}")
    if axis.values is None or axis.values.dtype.kind not in "iuf" or not np.isfinite(axis.values).all():
        return counting
    ctype, unit, factor, *_ = axis_type(axis)
    values = axis.values.astype(np.float64) * factor - offset
    first, last, step_count = float(values[0]), float(values[-1]), axis.length - 1
    if not step_count:
        width = 0 if axis.bounds is None else float(np.ptp(axis.bounds.astype(np.float64))) * factor
        step = axis.attributes.get("CDELT")
        if isinstance(step, int | float) and step and math.isfinite(step):
            return AxisWcs(ctype, unit, first, step * factor)
        return AxisWcs(ctype, unit, first, width if 0 < width < np.inf else abs(first) or 1)
    candidates = [AxisWcs(ctype, unit, first, (last - first) / step_count)]
    if first > 0 and last > 0 and (ctype == "TIME" or ctype not in TIME_SCALES):
        step = first * float(np.log(last / first)) / step_count
        candidates.append(AxisWcs(logarithmic_ctype(ctype), unit, first, step))
    # Values that were once float32 are evenly spaced only to that precision.
    gaps = np.abs(np.gradient(values))
    rounding = 4 * np.finfo(np.float32).eps * np.abs(values + offset)
    tolerance = np.clip(rounding, _EVEN_SPACING_TOLERANCE * gaps, _FLOAT32_SPACING_TOLERANCE * gaps)
    for wcs in candidates:
        if wcs.step and (np.abs(wcs.values(axis.length) - values) <= tolerance).all():
            return wcs
    return counting


def read_axis(
    keywords: Keywords, number: int, length: int, table_axes: Sequence[Axis] = (), hdus: Sequence[Hdu] = ()
) -> Axis:
    """Read FITS axis `number` of any image header. An axis that only counts the planes gets no values.

    `table_axes` come from the file's axis tables. If one of them fits, it is used, since it says more than a WCS can.
    `hdus` are those of the file, in which a -TAB axis has its values.
    """
    wcs, name = AxisWcs.read(keywords, number), keywords.text(f"CNAME{number}")
    for axis in table_axes:
        if axis.name[:_MAX_CNAME_LENGTH] == name:
            indices = _fit_wcs(axis, number, epoch_offset(axis, keywords)).indices_of(wcs, length)
            if indices is not None and indices.min() >= 0 and indices.max() < axis.length:
                return sub_axis(axis, indices)
    if wcs.is_counting:
        return Axis(name or "element", length)

    stem = "VOPT" if wcs.ctype[:4] == "FELO" else wcs.ctype.split("-")[0]
    related_keywords: tuple[str, ...]
    if stem in SPECTRAL_TYPES:
        (default_name, unit), related_keywords = SPECTRAL_TYPES[stem], _SPECTRAL_KEYWORDS
    elif stem in TIME_SCALES:
        default_name, unit, related_keywords = "time", "s", TIME_KEYWORDS
    else:
        default_name, unit, related_keywords = stem.lower(), "", ()
    attributes = {keyword: keywords.get(keyword) for keyword in related_keywords if keyword in keywords}

    values: Array | None = wcs.values(length)
    if wcs.ctype.endswith("-TAB"):
        values, unit = tabulated_values(keywords, number, length, hdus), wcs.unit or unit
    elif stem in SPECTRAL_TYPES and wcs.ctype[4:] and not wcs.is_logarithmic:
        stem, values = _values_from_wcslib(replace(wcs, unit=fits_unit(wcs.unit)), length, attributes) or (stem, None)
    else:
        unit = wcs.unit or (keywords.text("TIMEUNIT") if stem in TIME_SCALES else "") or unit
        if not wcs.is_logarithmic and (f"CDELT{number}" in keywords or f"CD{number}_{number}" in keywords):
            attributes["CDELT"] = wcs.step  # the width of a channel, which a single plane cannot show by its value
    if values is None or not np.isfinite(values).all():
        return Axis(name or default_name, length)
    if stem in TIME_SCALES and (epoch := keywords.text("DATEREF") or read_epoch(keywords)):
        unit = f"{_CF_TIME_UNITS.get(unit, unit)} since {epoch}"
    return Axis(name or default_name, length, values, unit, attributes={"CTYPE": stem, **attributes})


def sub_axis(axis: Axis, indices: Indices) -> Axis:
    """Return the planes at `indices` as a new axis, whose planes are numbered from 0."""
    return replace(axis.subset(indices.tolist()), first=0)


def _values_from_wcslib(wcs: AxisWcs, length: int, attributes: dict[str, str | float]) -> tuple[str, Array] | None:
    """Return the CTYPE stem and the SI values of a spectral axis that is non-linear or has an AIPS name.

    An AIPS name such as FELO-HEL also implies a SPECSYS, which is added to `attributes`.
    """
    from astropy.wcs import WCS

    header = format_header([*wcs.cards(1), *(make_card(keyword, value) for keyword, value in attributes.items())])
    with suppress(ValueError, MemoryError), warnings.catch_warnings(action="ignore"):
        spectral = WCS(header)
        if spectral.wcs.specsys:
            attributes["SPECSYS"] = spectral.wcs.specsys
        return spectral.wcs.ctype[0][:4], spectral.wcs_pix2world(np.arange(length), 0)[0]
    return None
