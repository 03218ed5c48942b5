"""What the user says about the map to read.

The reader options that mean the same in every format.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, TypedDict, cast

from hpxtool.choices import MAX_NSIDE, Frame, Ordering, Orientation, Reduce, check_choice
from hpxtool.errors import InputError, OptionError, warn
from hpxtool.headers.bands import with_band_planes, with_bands_to_match
from hpxtool.model.change_nside import rescaled
from hpxtool.model.converted import with_gaps
from hpxtool.model.meaning import kind_of
from hpxtool.model.selection import Selection, selected, with_whole_axes
from hpxtool.model.skymap import SkyMap
from hpxtool.model.table_rows import group_table_columns

_SELECT = re.compile(r"(.+?) *= *(?:(-?\d{1,18})|(-?\d{1,18})?:(-?\d{1,18})?)")


class InputOptions(TypedDict, total=False):
    """The keywords of every public function that reads a map."""

    columns: Sequence[str | int] | str | int | None
    hdu: str | int | None
    ordering: Ordering | None
    frame: Frame | None
    default_ordering: Ordering | None
    default_frame: Frame | None
    orientation: Orientation | None
    trust_wcs: bool
    blank: float | None
    select: Mapping[str, int | slice] | Sequence[str] | str | None
    nside: int | None
    reduce: Mapping[str, Reduce] | Sequence[str] | str | None
    max_size: int | float
    progress: bool


@dataclass(frozen=True)
class ReadOptions:
    """A format heeds the fields down to `first_planes`. The door applies the rest."""

    choices: Sequence[str | int] = ()
    """The columns asked for."""
    hdu: str | int | None = None
    ordering: Ordering | None = None
    frame: Frame | None = None
    default_ordering: Ordering | None = None
    """This and the next count only where the input is silent."""
    default_frame: Frame | None = None
    output_ordering: Ordering | None = None
    """The one that `ungrid` will write. An image, which has none of its own, need not assume one."""
    takes_ordering: bool = True
    """Whether the command's `--ordering` is the input's, and so is worth advising."""
    orientation: Orientation | None = None
    trust_wcs: bool = False
    first_planes: bool = False
    """The caller needs only each variable's first plane, its axes and `origin`, so the others may be left out."""
    blank: float | None = None
    """A true value that marks gaps."""
    selection: Selection = field(default_factory=dict)
    nside: int | None = None
    rules: Mapping[str, Reduce] = field(default_factory=dict)
    """By column. That of the empty name is for all others."""

    @classmethod
    def of(cls, options: InputOptions) -> "ReadOptions":
        given: dict[str, Any] = {key: value for key, value in options.items() if key in cls.__dataclass_fields__}
        columns, nside = options.get("columns"), options.get("nside")
        # One name alone is not a sequence of letters.
        given["choices"] = [] if columns is None else [columns] if isinstance(columns, str | Integral) else [*columns]  # type: ignore[misc]
        given["nside"] = None if nside is None else int(nside)
        return cls(**given, selection=_selection(options.get("select")), rules=_rules(options.get("reduce")))

    def __post_init__(self) -> None:
        for ordering in (self.ordering, self.default_ordering):
            check_choice("The ordering", ordering, Ordering)
        for frame in (self.frame, self.default_frame):
            check_choice("The frame", frame, Frame)
        check_choice("--orientation", self.orientation, Orientation)
        for rule in self.rules.values():
            check_choice("--reduce", rule, Reduce)
        if self.nside is not None and not 1 <= self.nside <= MAX_NSIDE:
            raise OptionError(f"--nside is {self.nside!r}, but must be a whole number from 1 to 2^29.")

    def ordering_advice(self, *, is_silent: bool) -> str:
        """What to pass to state the input's ordering. `is_silent` says that the input has no word on it."""
        if self.takes_ordering:
            return "--ordering ring or --ordering nested"
        if is_silent:
            return "-r for ring or -n for nested"
        return "it through `hpxtool grid --ordering ring` or `nested` first, since ungrid's --ordering is the output's"

    def check_frame(self, owner: str, stated: Frame | None) -> None:
        """Warn if `--frame` contradicts the frame that the input states."""
        if stated and self.frame not in (None, stated):
            warn(
                f"The header of {owner} says {stated}. --frame {self.frame} only changes the labels, and rotates "
                f"nothing. To convert, use --region-frame {self.frame} or `hpxtool reproject --to-frame {self.frame}`."
            )


def _selection(given: Mapping[str, int | slice] | Sequence[str] | None) -> Selection:
    if isinstance(given, Mapping):
        for name, choice in given.items():
            limits = (choice.start, choice.stop) if isinstance(choice, slice) else (choice,)
            if getattr(choice, "step", None) not in (None, 1) or not all(
                each is None or isinstance(each, Integral) for each in limits
            ):
                raise OptionError(f"select has {choice!r} for {name}, but takes an index or a slice without a step.")
        return given
    selection: dict[str, int | slice] = {}
    for text in _each(given):
        if (match := _SELECT.fullmatch(text.strip())) is None:
            raise OptionError(f"--select {text} is neither AXIS=INDEX nor AXIS=START:STOP, counted from 0.")
        if match[1].lower() in map(str.lower, selection):
            raise OptionError(f"--select names {match[1]} twice. Give one index or one range for each axis.")
        index, start, stop = (None if each is None else int(each) for each in match.groups()[1:])
        selection[match[1]] = slice(start, stop) if index is None else index
    return selection


def _rules(given: Mapping[str, Reduce] | Sequence[str] | None) -> Mapping[str, Reduce]:
    if isinstance(given, Mapping):
        return given
    # As with any option, the last one counts.
    pairs = (text.rpartition("=")[::2] for text in _each(given))
    return {name.strip(): cast(Reduce, rule.strip().lower()) for name, rule in pairs}


def _each(given: Sequence[str] | None) -> Sequence[str]:
    return [] if given is None else [given] if isinstance(given, str) else given


def choose_columns(owner: str, labels: list[tuple[int, str, str]], choices: Sequence[str | int]) -> list[int]:
    """The places of `choices` in `labels`, each of which is a column's number, its name and an element's name."""
    places: list[int] = []
    for choice in choices:
        text = str(choice).strip()
        matches = (
            [at for at, (number, *_) in enumerate(labels) if text.isdecimal() and int(text) == number]
            or [at for at, (_, *names) in enumerate(labels) if text in names]
            or [at for at, (_, *names) in enumerate(labels) if text.upper() in map(str.upper, names)]
        )
        if not matches:
            listed = ", ".join(dict.fromkeys(f"{number} ({name})" for number, name, _ in labels))
            raise InputError(f"{owner} has no value column {text}. Its value columns are {listed}.")
        places += matches
    return list(dict.fromkeys(places or range(len(labels))))


def apply_read_options(sky: SkyMap, request: ReadOptions, *, merges: bool) -> SkyMap:
    sky = with_whole_axes(with_band_planes(sky))
    if request.selection and not sky.is_selected:
        sky = selected(sky, request.selection)
    sky = group_table_columns(sky)
    if request.blank is not None:
        sky = with_gaps(sky, request.blank)
    rescales = request.nside is not None or sky.is_multi_order
    if request.rules:
        if not (rescales or merges):
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")
        sky = _with_rules(sky, request)
    # Even at its finest level, a multi-order map must share out what it holds per cell.
    if rescales:
        sky = rescaled(sky, request.nside or sky.nside, keep_all=bool(request.choices))
    return with_bands_to_match(sky)


def _with_rules(sky: SkyMap, request: ReadOptions) -> SkyMap:
    rules = {name.upper(): rule for name, rule in request.rules.items()}
    names = [[name.upper() for name in (each.name, each.field.name, each.variable)] for each in sky.columns]
    for name in request.rules:
        if name and not any(name.upper() in each for each in names):
            listed = ", ".join(dict.fromkeys(column.variable for column in sky.columns))
            raise InputError(f"--reduce names {name}, but the columns read from {sky.name} are {listed}.")
    columns = []
    for column, own in zip(sky.columns, names, strict=True):
        # A rule for all is not meant for distances that nobody asked for.
        general = [] if kind_of(column) == "distance" and not request.choices else [""]
        columns.append(replace(column, rule=next((rules[name] for name in own + general if name in rules), None)))
    return replace(sky, columns=columns)
