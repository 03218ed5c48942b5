"""What a column means, which decides what happens to its values when pixels are merged, split or rotated."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from hpxtool.choices import Kind, Reduce
from hpxtool.errors import InputError
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.stokes import split_qu_name

_PIXEL = r"pix(el)?"
_AREA = r"(sr|steradians?|beam|(deg(ree)?s?|rad(ian)?s?|arcmin\w*|arcsec\w*)\W{0,3}2|(sq|square)\W*(deg|arc)\w*)"
_DIVIDED_BY = r"(/ *(\([^()]*\b)?|\bper[ _-])"  # as in `/pix`, `/ (s pix)` and `per pixel`
_PER_PIXEL = re.compile(rf"{_DIVIDED_BY}{_PIXEL}\b|\b{_PIXEL}(\^|\*\*)?[({{]?-1\b", re.IGNORECASE)
_PER_AREA = re.compile(
    rf"{_DIVIDED_BY}{_AREA}|\b(sr|steradian|deg|degree|rad|arcmin|arcsec)\W{{0,3}}-[12]", re.IGNORECASE
)
# Noise and depth are often given "per pixel", although they are not extensive.
_NEVER_ADDS = re.compile(r"\W*([munk]?K(_\w+)?|mag|deg(ree)?|arcmin|arcsec)\b")
_COUNT_UNIT = re.compile(r"(counts?|cts?|cnts?|hits?|photons?|ph|events?|samples?|obs|observations?)", re.IGNORECASE)
_SUFFIX = r"([_ -]?(MAP|\d+))*"
_PROBABILITY = re.compile(rf"PROB(ABILITY)?{_SUFFIX}")
_DENSITY = re.compile(r"PROB(ABILITY)?[_ ]?DENS(ITY)?")
# The parameters of the distance distribution along each line of sight, in gravitational-wave maps.
_DISTANCE = re.compile(r"DIST(MU|SIGMA|NORM)")
_COUNTS = re.compile(
    rf"(\w+_)?((N|NUM)[_ -]?(OBS|HITS?|COUNTS?|EVENTS?|SAMP(LES)?|GAL|STARS?|SRC|EXP|VISITS?)|HITS?|COUNTS?)"
    rf"(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_FLAGS = re.compile(r"(\w+_)?(FLAGS?|BITMASK|MASKBITS|BITS)")
_VARIANCE = re.compile(
    rf"(?!(.*_)?(INV|INVERSE|FRAC|SKY)_)(\w+[_ ])?(COV|COVARIANCE|VAR|VARIANCE)(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_POLARISED_VARIANCE = re.compile(r"(.*[_ ])?([IT][QU]|[QU][QU]|Q|U)([_ ].*)?")
_NOT_SIGNAL = re.compile(
    r"(^|[_ ])(S?ERR(OR)?S?|SIGMA|RMS|STD(DEV)?|STDEV|WEIGHTS?|MASK|FLAGS?|IVAR|[IQU]{1,2})($|[_ ])"
)
_MAYBE_WIND = re.compile(r"\bm ?(/ ?s\b|s(\*\*|\^)?-1)|kg", re.IGNORECASE)


@dataclass(frozen=True)
class Meaning:
    """The kind of quantity in a column, and how to resample it."""

    kind: Kind
    rule: Reduce
    """How values combine when pixels merge. With `sum`, a value is also divided up when its pixel is split."""
    note: str = ""
    """The note to print when the rule is used, if the rule is only a guess."""


def meaning_of(column: Column) -> Meaning:
    """Return the meaning of a column. A rule that the user gave with `--reduce` takes precedence."""
    kind, name = kind_of(column), column.variable
    if column.rule:
        return Meaning(kind, column.rule)
    if kind == "amount":
        guess = (
            f"{name} is assumed to be extensive (a total per pixel), so it is summed. To average it, pass --reduce "
            f"{name}=mean."
        )
        is_sure = is_per_pixel(column.field.unit) and not _NEVER_ADDS.match(column.field.unit)
        return Meaning(kind, "sum", "" if is_sure else guess)
    if kind == "counts":
        note = f"{name} seems to hold counts, but it is averaged. To keep its total, pass --reduce {name}=sum."
        return Meaning(kind, "mean", note)
    if kind == "variance":
        note = (
            f"{name} seems to be a variance, but it is averaged. For the variance of the mean, pass --reduce "
            f"{name}=variance."
        )
        return Meaning(kind, "mean", note)
    if kind == "flags":
        note = f"{name} holds bit flags, whose mean is not meaningful. Consider --reduce {name}=min or {name}=max."
        return Meaning(kind, "mean", note)
    return Meaning(kind, "mean")


def kind_of(column: Column) -> Kind:
    """Return the kind of quantity in a column, judged by its format, name and unit."""
    name, unit = column.variable.upper(), column.field.unit.strip()
    if column.field.kind:
        return column.field.kind
    if column.field.code == "L":
        return "mask"
    if _DISTANCE.fullmatch(name):
        return "distance"
    if _VARIANCE.fullmatch(name):
        return "variance"
    if is_per_pixel(unit) or (_PROBABILITY.fullmatch(name) and not _PER_AREA.search(unit)):
        return "amount"
    if _COUNT_UNIT.fullmatch(unit) or (_COUNTS.fullmatch(name) and not _PER_AREA.search(unit)):
        return "counts"
    if column.field.is_integer and _FLAGS.fullmatch(name):
        return "flags"
    if stokes := _stokes_name(column):
        return "Q" if stokes[0] == "Q" else "U"
    return "other"


def absent_value(column: Column) -> int | None:
    """Return the value of a mask's absent pixels, or None if it is unknown. In healsparse they are false."""
    return column.source.null if column.field.code == "L" and column.source.null in (0, 1) else None


def may_be_extensive(column: Column) -> bool:
    """Return whether nothing shows that the column's values are independent of the size of a cell."""
    return kind_of(column) == "other" and not column.field.unit and not is_probability(column)


def is_per_pixel(unit: str) -> bool:
    return _PER_PIXEL.search(unit) is not None


def is_probability(column: Column) -> bool:
    """Return whether the column is a probability on the sky, per pixel or per unit of area."""
    return any(pattern.fullmatch(column.variable.upper()) for pattern in (_PROBABILITY, _DENSITY))


def stokes_pairs(columns: list[Column]) -> tuple[list[tuple[int, int]], list[int]]:
    """Return the indices of each Q and its U, and of the other columns that depend on the frame."""
    found: dict[object, dict[str, int]] = {}
    unrotatable = []
    for at, column in enumerate(columns):
        if stokes := _stokes_name(column):
            pair = found.setdefault((stokes[1], column.plane and column.plane.index, column.element), {})
            if pair.setdefault(stokes[0], at) != at:
                unrotatable.append(at)
        elif _depends_on_frame(column):
            unrotatable.append(at)
    unrotatable += [at for pair in found.values() if len(pair) == 1 for at in pair.values()]
    return [(pair["Q"], pair["U"]) for pair in found.values() if len(pair) == 2], sorted(unrotatable)


def has_unnamed_polarisation(sky: SkyMap) -> bool:
    """Return whether the header declares polarisation, but no column's name identifies Q or U."""
    keywords, kinds = sky.keywords, list(map(kind_of, sky.columns))
    is_declared = keywords.word("POLAR") in ("T", "TRUE") or ("POLCCONV" in keywords and "POLAR" not in keywords)
    return is_declared and kinds.count("other") > 1 and not {"Q", "U"} & set(kinds)


def polarisation_convention(sky: SkyMap) -> Literal["COSMO", "IAU"]:
    """Return the map's POLCCONV. The two conventions differ in the sign of U, and the HEALPix default is COSMO."""
    word = sky.keywords.word("POLCCONV") or "COSMO"
    if word not in ("COSMO", "IAU"):
        raise InputError(
            f"{sky.name} has POLCCONV = {word!r}, which is neither COSMO nor IAU, so the sign of U is unknown."
        )
    return "IAU" if word == "IAU" else "COSMO"


def without_distances(sky: SkyMap) -> SkyMap:
    """Remove the distance parameters of a gravitational-wave map, which cannot be averaged."""
    left_out = [column.name for column in sky.columns if kind_of(column) == "distance" and not column.rule]
    if not left_out:
        return sky
    reason = (
        f"{', '.join(left_out)}: distance parameters cannot be averaged. To average them anyway, name them with "
        "--column."
    )
    columns = [column for column in sky.columns if column.name not in left_out]
    if not columns:
        raise InputError(f"{sky.name} holds only {reason}")
    return replace(sky, columns=columns).with_notes(f"Left out {reason}")


def _depends_on_frame(column: Column) -> bool:
    """Return whether the column is an error, a weight or a covariance of Q or U."""
    name = column.variable.upper()
    is_polarised = split_qu_name(name) or _POLARISED_VARIANCE.fullmatch(name)
    return bool(is_polarised) and kind_of(column) != "counts" and not _is_weather(column)


def _is_weather(column: Column) -> bool:
    """Return whether the column is climate data, in which u is a wind and q is a humidity."""
    is_named_as_stokes = re.search("STOKES|POL", column.variable.upper())
    return column.field.kind == "other" or bool(_MAYBE_WIND.search(column.field.unit) and not is_named_as_stokes)


def _stokes_name(column: Column) -> tuple[str, str] | None:
    """Return the letter Q or U and the rest of the name, or None if the column is not a Q or U signal."""
    name = column.variable.upper()
    parts = split_qu_name(name)
    if parts is None or _is_weather(column):
        return None
    is_signal = not (_NOT_SIGNAL.search(parts[1]) or _VARIANCE.fullmatch(name) or _COUNTS.fullmatch(name))
    return parts if is_signal else None
