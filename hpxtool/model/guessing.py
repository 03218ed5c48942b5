"""Finding the meaning of a column: from the record in its file, or else by a guess from its name, unit and type.

Every reader goes through `resolved_meaning`, and every writer through its inverse, `record_of`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, get_args

from hpxtool.choices import Kind, Reduce
from hpxtool.errors import short_list, warn
from hpxtool.model import units
from hpxtool.model.meaning import COUNT, COVERAGE, Doubt, Meaning
from hpxtool.model.skymap import Column, Field, SkyFrame, SkyMap
from hpxtool.model.stokes import split_qu_name

RECORD_PARTS = ("kind", "rule", "weight", "absent")
INHERITED = {"doubt": "inherited"}
"""Marks a record that may describe another variable. It is never written."""

_SUFFIX = r"([_ -]?(MAP|\d+))*"
_PROBABILITY = re.compile(rf"PROB(ABILITY)?{_SUFFIX}")
_DENSITY = re.compile(r"PROB(ABILITY)?[_ ]?DENS(ITY)?")
# The parameters of the distance distribution along each line of sight, in gravitational-wave maps.
_DISTANCE = re.compile(r"DIST(MU|SIGMA|NORM)")
_COUNTS = re.compile(
    rf"(\w+_)?((N|NUM)[_ -]?(OBS|HITS?|COUNTS?|EVENTS?|SAMP(LES)?|GAL|STARS?|SRC|EXP|VISITS?)|HITS?|COUNTS?)"
    rf"(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_CHANNEL = re.compile(r"CHANNEL\d+")  # a plane of a gamma-ray cube that has lost its table of bands
_FLAGS = re.compile(r"(\w+_)?(FLAGS?|BITMASK|MASKBITS|BITS|DQ)")
_FRACTION = re.compile(r"(\w+_)?(FRAC_?(GOOD|DET|AREA)|COVERAGE)(_\w+)?")
_VARIANCE = re.compile(
    rf"(?!(.*_)?(INV|INVERSE|FRAC|SKY)_)(\w+[_ ])?(COV|COVARIANCE|VAR|VARIANCE)(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_UNCERTAINTY = re.compile(r"(^|[_ ])(S?ERR(OR)?S?|SIGMA|RMS|STD(DEV)?|STDEV|UNC(ERT(AINTY)?)?)($|[_ \d])")
_WEIGHT = re.compile(r"(^|[_ ])(WEIGHTS?|WHT|I(NV_?)?VAR)($|[_ \d])")
_NOT_SIGNAL = re.compile(r"(^|[_ ])(MASK|FLAGS?|[IQU]{1,2})($|[_ ])")
_MAYBE_WIND = re.compile(r"\bm ?(/ ?s\b|s(\*\*|\^)?-1)|kg", re.IGNORECASE)
_POLARISED_VARIANCE = re.compile(r"(.*[_ ])?([IT][QU]|[QU][QU]|Q|U)([_ ].*)?")

_BY_KIND: dict[Kind, tuple[Reduce, Doubt]] = {
    "counts": ("mean", "counts"),
    "flags": ("mean", "flags"),
    "category": ("mode", ""),
    "mask": ("mean", ""),
    "distance": ("mean", ""),
}
_RECORDED_CHOICES = {"kind": get_args(Kind), "rule": get_args(Reduce), "absent": ("0", "1")}

# `{names}` are the columns, and `{reduce}` begins the option that changes their rule.
_MAY_BE_TOTALS = (
    "{names} may be counts or totals per pixel, but the total is not kept: it is multiplied by about {factor}. "
    "To keep it, pass {reduce}sum."
)
_NOTES: dict[Doubt, str] = {
    "extensive": "{names} {is} assumed to be extensive (a total per pixel), and {is} summed. "
    "To average, pass {reduce}mean.",
    "quadrature": "{names} {is} assumed to be the uncertainty of a total per pixel, and {is} summed in quadrature. "
    "To average, pass {reduce}mean.",
    "fraction": "{names} {is} assumed to be a coverage fraction, so a pixel without data counts as 0. "
    "To leave such pixels out, pass {reduce}mean.",
    "variance": "{names} may be a variance, but {is} averaged. For the variance of the mean, pass {reduce}variance.",
    "flags": "{names} may be bit flags, whose mean is not meaningful. To combine the bits, pass {reduce}or.",
    "binned": "{names} {is} assumed to come from `bin`, so minima and maxima are kept, and means are weighted by "
    "COUNT. For another rule, pass --reduce.",
    "inherited": "{names} {is} not averaged, because of attributes that xarray may have kept from before a "
    "calculation. To average, pass {reduce}mean.",
    "coverage": "{names} {is} averaged with the column COVERAGE as the weight.",
}
_NOTICEABLE_CHANGE = 0.02  # of a total


def resolved_meaning(column: Column, *, is_on_earth: bool = False) -> Meaning:
    """Return the meaning of a column that a reader has made. On the Earth, some names and units mean something else."""
    field, null = column.field, column.source.null
    meaning = _meaning_of(column.variable, field, is_on_earth)
    if INHERITED.items() <= field.record.items() and meaning.rule != "mean" and not meaning.doubt:
        meaning = replace(meaning, doubt="inherited")
    # A logical column has room for only one blank, which stands for the value of the pixels that it does not list.
    return replace(meaning, absent=null) if field.code == "L" and null in (0, 1) else meaning


def record_of(
    column: Column, frame: SkyFrame, beside: tuple[str, ...], implied: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return what a file must record for `resolved_meaning` to restore a column's meaning, which is often nothing.

    `beside` is the `Field.beside` of the file. `implied` is what its other metadata says, if there is no record.
    """
    meaning, kind = column.meaning, {"kind": str(column.meaning.kind)}
    for record in ({}, kind):
        # The other columns affect a guess, and another program may remove them.
        readings = (
            replace(column, field=replace(column.field, record=record or implied or {}, beside=names))
            for names in {(), beside}
        )
        if all(resolved_meaning(each, is_on_earth=frame.name == "earth") == meaning for each in readings):
            return record
    parts = {"rule": meaning.rule, "weight": meaning.weight, "absent": meaning.absent}
    return kind | {key: str(value) for key, value in parts.items() if value not in (None, "")}


def weight_names(fields: Iterable[Field]) -> tuple[str, ...]:
    """Return COUNT and COVERAGE if they are among a file's columns, since they show what the other columns mean."""
    names = {
        field.name.upper()
        for field in fields
        if field.name == COUNT or (field.name.upper() == COVERAGE and _meaning_of(COVERAGE, field).kind == "fraction")
    }
    return tuple(sorted(names))


def stokes_of(name: str, unit: str = "") -> tuple[str, str] | None:
    """Return `Meaning.stokes` for a column on the sky."""
    return _guess(name, unit, "D", False, None, False).stokes


def is_probability(name: str, unit: str = "", *, is_on_earth: bool = False) -> bool:
    """On the Earth, a probability is more often that of an event at each position, such as rain."""
    if is_on_earth and _PROBABILITY.fullmatch(name.upper()):
        return name == "PROB" and not unit
    return any(pattern.fullmatch(name.upper()) for pattern in (_PROBABILITY, _DENSITY))


def _meaning_of(name: str, field: Field, is_on_earth: bool = False) -> Meaning:
    record: dict[str, Any] = {
        key: text for key, text in field.record.items() if text in _RECORDED_CHOICES.get(key, (text,))
    }
    meaning = _guess(name, field.unit, field.code, field.scaling.keeps_integers, record.get("kind"), is_on_earth)
    if "absent" in record:
        meaning = replace(meaning, absent=int(record["absent"]))
    if "rule" in record:
        doubt = meaning.doubt if record["rule"] == meaning.rule and meaning.doubt == "flags" else ""
        return replace(meaning, rule=record["rule"], weight=record.get("weight", ""), doubt=doubt)
    statistic: Any = name.rpartition("_")[2]
    if COUNT in field.beside and statistic in ("min", "max", "mean") and name != statistic:
        return replace(meaning, kind="other", rule=statistic, weight=COUNT, doubt="binned")
    if COVERAGE in field.beside and meaning.rule == "mean":
        return replace(meaning, weight=COVERAGE, doubt="coverage" if meaning.doubt in ("", "unit") else meaning.doubt)
    return meaning


@lru_cache(maxsize=1024)
def _guess(variable: str, unit: str, code: str, is_unscaled: bool, stated: Kind | None, is_on_earth: bool) -> Meaning:
    """Apply the table in docs/reference/columns.md. `stated` is the kind that the file gives, if any."""
    name, unit_class = variable.upper(), units.class_by_spelling(unit)
    is_stored_as_integers = code in "BIJKL"
    holds_integers = is_stored_as_integers and is_unscaled
    if unit_class is None and not is_on_earth and units.is_flux_density(unit):
        unit_class = "flux density"
    has_extensive_unit = unit_class in ("per pixel", "flux density")
    is_probable = is_probability(variable, unit, is_on_earth=is_on_earth)

    # In climate data, u is a wind and q is a humidity.
    is_weather = not re.search("STOKES|POL", name) and (is_on_earth or stated == "other" or _MAYBE_WIND.search(unit))
    is_count, is_variance, qu_name = _COUNTS.fullmatch(name), _VARIANCE.fullmatch(name), split_qu_name(name)
    is_signal = qu_name and not any(pattern.search(qu_name[1]) for pattern in (_NOT_SIGNAL, _UNCERTAINTY, _WEIGHT))
    stokes = qu_name if is_signal and not (is_weather or is_count or is_variance) else None

    kind: Kind
    if stated:
        kind = stated
    elif code == "L":
        kind = "mask"
    elif _DISTANCE.fullmatch(name):
        kind = "distance"
    elif is_variance:
        kind = "variance"
    elif has_extensive_unit:
        kind = "uncertainty" if _UNCERTAINTY.search(name) else "amount"
    elif unit_class != "per solid angle" and _PROBABILITY.fullmatch(name) and is_probable:
        kind = "amount"
    elif unit_class == "counts" or (is_count and unit_class != "per solid angle"):
        kind = "counts"
    elif is_stored_as_integers and _FLAGS.fullmatch(name):
        kind = "flags"
    elif unit_class == "none" and not holds_integers and _FRACTION.fullmatch(name):
        kind = "fraction"
    else:
        kind = "other" if stokes is None else "Q" if stokes[0] == "Q" else "U"

    rule: Reduce = "mean"
    doubt: Doubt = ""
    if kind in _BY_KIND:
        rule, doubt = _BY_KIND[kind]
    elif kind == "amount":
        is_sure = stated or (unit_class == "per pixel" and not (units.never_adds(unit) or _WEIGHT.search(name)))
        rule, doubt = "sum", "" if is_sure else "extensive"
    elif kind == "uncertainty":
        rule, doubt = "quadrature", "quadrature"
    elif kind == "variance":
        rule, doubt = ("sum", "extensive") if has_extensive_unit else ("mean", "variance")
    elif kind == "fraction":
        rule, doubt = "fraction", "" if stated else "fraction"
    elif is_probable and (_DENSITY.fullmatch(name) or unit_class == "per solid angle"):
        rule = "fraction"  # a mean over only the pixels with data would add to the probability
    elif not stated and unit_class == "none" and _CHANNEL.fullmatch(name):
        doubt = "counts"
    elif not stated and unit_class == "none" and holds_integers and "MASK" not in name:
        doubt = "integers"
    elif not stated and unit_class is None and not is_on_earth:
        doubt = "unit"  # by the CF conventions, a quantity on the Earth is intensive unless it is marked as a sum

    is_polarised = bool(qu_name or _POLARISED_VARIANCE.fullmatch(name))
    return Meaning(
        kind,
        rule,
        unit=unit,
        stokes=stokes,
        depends_on_frame=is_polarised and kind != "counts" and not is_weather,
        is_probability=is_probable,
        is_mask=kind == "mask" or (kind == "other" and "MASK" in name),
        doubt=doubt,
    )


def notes_on_guesses(sky: SkyMap, columns: Sequence[Column], area_ratio: float) -> list[str]:
    """Return one note for each kind of guess that is made about `columns`, and warn of a density that is summed.

    `area_ratio` is the area of an input pixel over that of an output pixel. Averaging multiplies a total by this.
    """
    changes_total = abs(area_ratio - 1) > _NOTICEABLE_CHANGE
    names_by_note: dict[str, list[str]] = {}
    densities = []
    for name, meaning in {each.variable: each.meaning for each in columns if not each.field.is_helper}.items():
        if note := _MAY_BE_TOTALS if changes_total and meaning.may_be_extensive else _NOTES.get(meaning.doubt):
            names_by_note.setdefault(note, []).append(name)
        if meaning.is_chosen and meaning.rule == "sum" and units.class_by_spelling(meaning.unit) == "per solid angle":
            densities.append(name)
    if densities and changes_total:
        warn(
            f"The unit of {short_list(densities)} is per solid angle, so --reduce sum multiplies the integral over the "
            f"sky by about {_two_digits(1 / area_ratio)}. A density keeps its integral with --reduce mean."
        )
    variable_count = len({column.variable for column in sky.columns})
    return [
        note.format_map(
            {
                "names": short_list(names),
                "is": "is" if len(names) == 1 else "are",
                "reduce": "--reduce " if len(names) == variable_count else f"--reduce {names[0]}=",
                "factor": _two_digits(area_ratio),
            }
        )
        for note, names in names_by_note.items()
    ]


def _two_digits(number: float) -> str:
    if abs(number - 1) < 0.1:
        return f"{number:.2f}"  # a factor that changes a total must not look like 1
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"
