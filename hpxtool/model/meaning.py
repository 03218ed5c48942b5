"""What a column means, which decides what happens to its values when pixels are merged or split.

This is the one place that decides whether a column is intensive (it is averaged), extensive (its total is kept) or
unknown (it is averaged, with a note).
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from hpxtool.choices import Kind, Reduce
from hpxtool.errors import InputError, short_list, warn
from hpxtool.model import units
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.stokes import split_qu_name

_SUFFIX = r"([_ -]?(MAP|\d+))*"
_PROBABILITY = re.compile(rf"PROB(ABILITY)?{_SUFFIX}")
_DENSITY = re.compile(r"PROB(ABILITY)?[_ ]?DENS(ITY)?")
# The parameters of the distance distribution along each line of sight, in gravitational-wave maps.
_DISTANCE = re.compile(r"DIST(MU|SIGMA|NORM)")
_COUNTS = re.compile(
    rf"(\w+_)?((N|NUM)[_ -]?(OBS|HITS?|COUNTS?|EVENTS?|SAMP(LES)?|GAL|STARS?|SRC|EXP|VISITS?)|HITS?|COUNTS?)"
    rf"(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_FLAGS = re.compile(r"(\w+_)?(FLAGS?|BITMASK|MASKBITS|BITS|DQ)")
_FRACTION = re.compile(r"(\w+_)?(FRAC_?(GOOD|DET|AREA)|COVERAGE)(_\w+)?")
_VARIANCE = re.compile(
    rf"(?!(.*_)?(INV|INVERSE|FRAC|SKY)_)(\w+[_ ])?(COV|COVARIANCE|VAR|VARIANCE)(_[IQUT]{{1,2}})?{_SUFFIX}"
)
_UNCERTAINTY = re.compile(r"(^|[_ ])(S?ERR(OR)?S?|SIGMA|RMS|STD(DEV)?|STDEV|UNC(ERT(AINTY)?)?)($|[_ \d])")
_WEIGHT = re.compile(r"(^|[_ ])(WEIGHTS?|WHT|I(NV_?)?VAR)($|[_ \d])")
_NOT_SIGNAL = re.compile(r"(^|[_ ])(MASK|FLAGS?|[IQU]{1,2})($|[_ ])")
_MAYBE_WIND = re.compile(r"\bm ?(/ ?s\b|s(\*\*|\^)?-1)|kg", re.IGNORECASE)

# The notes on a guess. `{names}` are the columns, and `{reduce}` begins the option that changes the rule.
_EXTENSIVE = "{names} {is} assumed to be extensive (a total per pixel), and {is} summed. To average, pass {reduce}mean."
_QUADRATURE = (
    "{names} {is} assumed to be the uncertainty of a total per pixel, and {is} summed in quadrature. "
    "To average, pass {reduce}mean."
)
_ABSENT_AS_ZERO = (
    "{names} {is} assumed to be a coverage fraction, so a pixel without data counts as 0. "
    "To leave such pixels out, pass {reduce}mean."
)
_AVERAGED_VARIANCE = (
    "{names} may be a variance, but {is} averaged. For the variance of the mean, pass {reduce}variance."
)
_AVERAGED_FLAGS = "{names} may be bit flags, whose mean is not meaningful. To combine the bits, pass {reduce}or."
_UNKNOWN = (
    "{names} may be counts or totals per pixel, but the total is not kept: it is multiplied by about {factor}. "
    "To keep it, pass {reduce}sum."
)
_BINNED_STATISTICS: tuple[Literal["min", "max", "mean"], ...] = ("min", "max", "mean")
_NOTICEABLE_CHANGE = 0.02  # of a total

EXTENSIVE_RULES = ("sum", "quadrature")
"""The rules that divide a value when its pixel is split. The other rules copy it."""


@dataclass(frozen=True)
class Meaning:
    """The kind of quantity in a column, and how to resample it."""

    kind: Kind
    rule: Reduce
    """How values combine when pixels merge. With `sum`, a value is also divided up when its pixel is split."""
    guess: str = ""
    """The template of the note to print, if the rule is only a guess."""

    @property
    def is_extensive(self) -> bool:
        """Whether the values grow with the area of a pixel."""
        return self.rule in EXTENSIVE_RULES

    @property
    def is_unknown(self) -> bool:
        """Whether the values may be extensive, although they are averaged."""
        return self.guess == _UNKNOWN

    @property
    def may_depend_on_area(self) -> bool:
        """Whether the values are extensive, or may be."""
        return self.is_extensive or self.is_unknown


def meaning_of(column: Column) -> Meaning:
    """Return the meaning of a column. A rule that the user gave with `--reduce` takes precedence."""
    default = _default_meaning(column)
    return Meaning(default.kind, column.rule) if column.rule else default


def _default_meaning(column: Column) -> Meaning:
    kind, name, unit = kind_of(column), column.variable.upper(), column.field.unit
    if column.field.kind == "amount":
        return Meaning(kind, "sum")
    if kind == "fraction":
        return Meaning(kind, "fraction", "" if column.field.kind else _ABSENT_AS_ZERO)
    if kind == "flags":
        return Meaning(kind, "mean", _AVERAGED_FLAGS)
    if kind == "counts":
        return Meaning(kind, "mean", _UNKNOWN)
    if kind in ("mask", "distance") or column.field.kind == "other":
        return Meaning(kind, "mean")
    # By the CF conventions, a quantity on the Earth is intensive unless it is marked as a sum.
    unit_class = (units.class_by_spelling(unit) or "intensive") if column.is_on_earth else units.class_of(unit)
    has_extensive_unit = unit_class in ("per pixel", "flux density")
    if kind == "variance":
        return Meaning(kind, "sum", _EXTENSIVE) if has_extensive_unit else Meaning(kind, "mean", _AVERAGED_VARIANCE)
    if has_extensive_unit and _UNCERTAINTY.search(name):
        return Meaning("uncertainty", "quadrature", _QUADRATURE)
    if kind == "amount" or has_extensive_unit:
        is_sure = unit_class == "per pixel" and not (units.never_adds(unit) or _WEIGHT.search(name))
        return Meaning("amount", "sum", "" if is_sure else _EXTENSIVE)
    may_be_counts = unit_class == "none" and column.holds_integers and "MASK" not in name
    return Meaning(kind, "mean", _UNKNOWN if may_be_counts or unit_class == "unknown" else "")


def kind_of(column: Column) -> Kind:
    """Return the kind of quantity in a column, as far as its format, its name and a common unit show it.

    This is quick, since it never imports astropy. Where pixel areas change, call `meaning_of` instead.
    """
    name, unit_class = column.variable.upper(), units.class_by_spelling(column.field.unit)
    if column.field.kind:
        return column.field.kind
    if column.field.code == "L":
        return "mask"
    if _DISTANCE.fullmatch(name):
        return "distance"
    if _VARIANCE.fullmatch(name):
        return "variance"
    if unit_class in ("per pixel", "flux density"):
        return "uncertainty" if _UNCERTAINTY.search(name) else "amount"
    if unit_class != "per solid angle" and _PROBABILITY.fullmatch(name) and is_probability(column):
        return "amount"
    if unit_class == "counts" or (_COUNTS.fullmatch(name) and unit_class != "per solid angle"):
        return "counts"
    if column.field.is_integer and _FLAGS.fullmatch(name):
        return "flags"
    if unit_class == "none" and not column.holds_integers and _FRACTION.fullmatch(name):
        return "fraction"
    if stokes := qu_name(column):
        return "Q" if stokes[0] == "Q" else "U"
    return "other"


def notes_on_guesses(sky: SkyMap, columns: Sequence[Column], area_ratio: float) -> list[str]:
    """Return one note for each kind of guess that is made about `columns`, and warn of a density that is summed.

    `area_ratio` is the area of an input pixel over that of an output pixel. Averaging multiplies a total by this.
    """
    changes_total = abs(area_ratio - 1) > _NOTICEABLE_CHANGE
    names_by_guess: dict[str, list[str]] = {}
    densities = []
    for name, column in {column.variable: column for column in columns}.items():
        meaning = meaning_of(column)
        if meaning.guess and (changes_total or not meaning.is_unknown):
            names_by_guess.setdefault(meaning.guess, []).append(name)
        if column.rule == "sum" and units.class_by_spelling(column.field.unit) == "per solid angle":
            densities.append(name)
    if densities and changes_total:
        warn(
            f"The unit of {short_list(densities)} is per solid angle, so --reduce sum multiplies the integral over the "
            f"sky by about {_two_digits(1 / area_ratio)}. A density keeps its integral with --reduce mean."
        )
    variable_count = len({column.variable for column in sky.columns})
    return [
        guess.format_map(
            {
                "names": short_list(names),
                "is": "is" if len(names) == 1 else "are",
                "reduce": "--reduce " if len(names) == variable_count else f"--reduce {names[0]}=",
                "factor": _two_digits(area_ratio),
            }
        )
        for guess, names in names_by_guess.items()
    ]


def _two_digits(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def absent_value(column: Column) -> int | None:
    """Return the value of a mask's absent pixels, or None if it is unknown. In healsparse they are false."""
    return column.source.null if column.field.code == "L" and column.source.null in (0, 1) else None


def may_be_extensive(column: Column) -> bool:
    """Return whether nothing shows that the column's values are independent of the size of a cell."""
    return kind_of(column) == "other" and not column.field.unit and not is_probability(column)


def is_probability(column: Column) -> bool:
    """Return whether the column is the probability of a position, per pixel or per unit of area.

    On the Earth, a probability is more often that of an event at each position, such as rain.
    """
    name = column.variable.upper()
    if column.is_on_earth and _PROBABILITY.fullmatch(name):
        return column.variable == "PROB" and not column.field.unit
    return any(pattern.fullmatch(name) for pattern in (_PROBABILITY, _DENSITY))


def binned_statistic(column: Column, sky: SkyMap) -> Literal["min", "max", "mean"] | None:
    """Return "min", "max" or "mean" for a column such as z_min in a map with a COUNT, as `bin` writes, or else None."""
    statistic = next((each for each in _BINNED_STATISTICS if column.name.endswith(f"_{each}")), None)
    return statistic if statistic and any(each.name == "COUNT" for each in sky.columns) else None


def with_rules_for_binned_columns(sky: SkyMap, *, is_weighted: bool) -> SkyMap:
    """Give the minima and maxima of a map from `bin` the rules min and max. Add a note on unweighted means."""
    columns = []
    extremes: list[str] = []
    means: list[str] = []
    for column in sky.columns:
        statistic = None if column.rule else binned_statistic(column, sky)
        columns.append(replace(column, rule=statistic) if statistic else column)
        if statistic:
            (means if statistic == "mean" else extremes).append(column.name)
    notes = []
    if extremes:
        notes.append(f"Kept the minimum or maximum of {short_list(extremes)}. For another rule, pass --reduce.")
    if means and not is_weighted:
        notes.append(f"Averaged {short_list(means)} over the pixels. For the mean of the rows, pass --weight COUNT.")
    return replace(sky, columns=columns).with_notes(*notes)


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


def is_weather(column: Column) -> bool:
    """Return whether the column is climate data, in which u is a wind and q is a humidity."""
    if re.search("STOKES|POL", column.variable.upper()):
        return False
    return column.field.kind == "other" or bool(_MAYBE_WIND.search(column.field.unit))


def qu_name(column: Column) -> tuple[str, str] | None:
    """Return the letter Q or U and the rest of the name, or None if the column is not a Q or U signal."""
    name = column.variable.upper()
    parts = split_qu_name(name)
    if parts is None or is_weather(column) or _VARIANCE.fullmatch(name) or _COUNTS.fullmatch(name):
        return None
    return None if any(pattern.search(parts[1]) for pattern in (_NOT_SIGNAL, _UNCERTAINTY, _WEIGHT)) else parts
