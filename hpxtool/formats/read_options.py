"""The options that control how a map is read, and the steps that apply them alike in every format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypedDict

from hpxtool.choices import Collapse, Frame, FrameName, Ordering, Orientation, PathLike, Reduce, check_choice
from hpxtool.errors import InputError, OptionError, warn
from hpxtool.fits.hdus import HduChoice
from hpxtool.formats.option_syntax import parse_collapse, parse_reduce, parse_selection
from hpxtool.headers.bands import with_band_planes, with_bands_to_match, with_collapsed_bands
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.change_nside import change_nside
from hpxtool.model.collapse import collapse_axis
from hpxtool.model.converted import with_blank_value
from hpxtool.model.meaning import kind_of, with_rules_for_binned_columns
from hpxtool.model.polarisation import with_stokes_names
from hpxtool.model.selection import Selection, axis_named, select_planes, with_consistent_axes
from hpxtool.model.skymap import Column, SkyMap
from hpxtool.model.table_rows import group_table_columns
from hpxtool.model.weights import change_nside_weighted, with_coverage

if TYPE_CHECKING:
    from hpxtool.sky.regions import RegionSettings


class InputOptions(TypedDict, total=False):
    """The keyword arguments of every public function that reads a map. `api/parameters.py` describes them."""

    columns: Sequence[str | int] | str | int | None
    hdu: Sequence[str | int] | str | int | None
    ordering: Ordering | None
    frame: Frame | None
    default_ordering: Ordering | None
    default_frame: Frame | None
    orientation: Orientation | None
    trust_wcs: bool
    blank: float | None
    select: Mapping[str, int | slice] | Sequence[str] | str | None
    at: Mapping[str, object] | Sequence[str] | str | None
    collapse: Mapping[str, Collapse] | Sequence[str] | str | None
    nside: int | None
    reduce: Mapping[str, Reduce] | Sequence[str] | str | None
    coverage: bool
    weight: str | None
    stokes: str | None
    mask: PathLike | None
    invert_mask: bool
    box: Sequence[float | str] | str | None
    region_frame: FrameName | None
    max_size: int | float
    progress: bool


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a map, parsed and checked, and what the command will do with the map."""

    # A format's reader applies these.
    columns: Sequence[str | int] = ()
    """The names or numbers of the columns to read. Empty means all."""
    hdu: HduChoice = None
    ordering: Ordering | None = None
    frame: Frame | None = None
    default_ordering: Ordering | None = None
    """Used only if the input states no ordering."""
    default_frame: Frame | None = None
    """Used only if the input states no frame."""
    orientation: Orientation | None = None
    trust_wcs: bool = False

    # `apply_read_options` applies these.
    blank: float | None = None
    """A physical value that marks blank pixels."""
    selection: Selection = field(default_factory=dict)
    """The planes that `--select` and `--at` ask for. A reader may apply this itself, to open no other planes."""
    collapse: Mapping[str, Collapse] = field(default_factory=dict)
    """The rule for each axis to collapse. A reader that applies `selection` must apply this too, after `blank`."""
    nside: int | None = None
    rules: Mapping[str, Reduce] = field(default_factory=dict)
    """The `--reduce` rule for each column name or shell pattern. The rule for "" applies to all other columns."""
    coverage: bool = False
    weight: str | None = None
    stokes: str = ""
    """The Stokes parameter of each column or plane, as in "IQU"."""
    mask: PathLike | None = None
    invert_mask: bool = False
    region: "RegionSettings | None" = None
    """The region outside which the map is blank. A command that makes a cut-out of its own leaves this None."""

    # The command sets these.
    output_ordering: Ordering | None = None
    """The ordering that will be written. An image has no ordering of its own, so its reader uses this one."""
    ordering_describes_input: bool = True
    """Whether the command's `--ordering` describes the input. In `ungrid`, it describes the output."""
    describes_only: bool = False
    """The command reads no values, as in `info` without `--stats`."""
    first_plane_only: bool = False
    """The command reads only the first plane of a variable, as in `plot` and `hips`."""
    reads_whole_sky: bool = False
    """The command reads every pixel, so a remote input can be downloaded in advance. The CF reader sets this."""
    copies_arrays: bool = False
    """The command passes the map unchanged to an array format, whose writer copies the input's arrays directly."""
    _warned: set[str] = field(default_factory=set, compare=False)
    """The inputs that `check_ordering` has already warned about. A reader may call it once for each column."""

    @classmethod
    def of(cls, keywords: InputOptions) -> "ReadOptions":
        """Parse and check the keyword arguments of a public function."""
        nside, hdus = keywords.get("nside"), tuple(dict.fromkeys(_as_list(keywords.get("hdu"))))
        return cls(
            columns=_as_list(keywords.get("columns")),
            hdu=hdus if len(hdus) > 1 else next(iter(hdus), None),
            ordering=keywords.get("ordering"),
            frame=keywords.get("frame"),
            default_ordering=keywords.get("default_ordering"),
            default_frame=keywords.get("default_frame"),
            orientation=keywords.get("orientation"),
            trust_wcs=keywords.get("trust_wcs", False),
            blank=keywords.get("blank"),
            selection=parse_selection(keywords.get("select"), keywords.get("at")),
            collapse=parse_collapse(keywords.get("collapse")),
            nside=None if nside is None else int(nside),
            rules=parse_reduce(keywords.get("reduce")),
            coverage=bool(keywords.get("coverage")),
            weight=keywords.get("weight"),
            stokes=(keywords.get("stokes") or "").replace(",", "").upper(),
            mask=keywords.get("mask"),
            invert_mask=bool(keywords.get("invert_mask")),
            region=_region_settings(keywords),
        )

    def __post_init__(self) -> None:
        for ordering in (self.ordering, self.default_ordering):
            check_choice("The ordering", ordering, Ordering)
        for frame in (self.frame, self.default_frame):
            check_choice("The frame", frame, Frame)
        check_choice("--orientation", self.orientation, Orientation)
        for rule in self.rules.values():
            check_choice("--reduce", rule, Reduce)
        if not set(self.stokes) <= set("IQUV") or len(set(self.stokes)) < len(self.stokes):
            raise OptionError(f"--stokes is {self.stokes}, but must be some of the letters I, Q, U and V, as in IQU.")
        if self.invert_mask and self.mask is None:
            raise OptionError("--invert-mask reverses the meaning of --mask, so it needs --mask.")
        if self.nside is not None and not 1 <= self.nside <= MAX_NSIDE:
            raise OptionError(f"--nside is {self.nside!r}, but must be a whole number from 1 to 2^29.")

    @property
    def changes_columns(self) -> bool:
        """Whether any option changes the values or the names of the columns that a reader returns."""
        return (
            self.nside is not None
            or self.blank is not None
            or bool(self.stokes or self.collapse)
            or self.selects_pixels
        )

    @property
    def selects_pixels(self) -> bool:
        return self.mask is not None or self.region is not None

    @property
    def reads_every_plane(self) -> bool:
        """Whether the command will read every plane through the map's columns.

        If not, a reader should load no values in advance, and may make a column for only each variable's first plane.
        """
        return not (self.describes_only or self.first_plane_only or self.copies_arrays)

    def ordering_advice(self, *, ordering_is_missing: bool) -> str:
        """Return the words that follow "Pass" in an error that asks for the input's ordering.

        `ordering_is_missing` is True if the input states no ordering, and False if the one it states cannot be used.
        """
        if self.ordering_describes_input:
            return "--ordering ring or --ordering nested"
        if ordering_is_missing:
            return "-r for ring or -n for nested"
        return (
            "the file through `hpxtool grid --ordering ring` (or nested) first. In ungrid, --ordering sets the output"
        )

    def check_ordering(self, input_name: str, header_ordering: Ordering | None) -> None:
        """Warn if `--ordering` contradicts the ordering that the input states."""
        if header_ordering and self.ordering not in (None, header_ordering) and input_name not in self._warned:
            self._warned.add(input_name)
            warn(
                f"The header of {input_name} says {header_ordering}. --ordering {self.ordering} overrides that, which "
                f"scrambles the sky if the header is right. To write a {self.ordering} map, use --to-ordering "
                f"{self.ordering} in ungrid or reproject."
            )

    def check_frame(self, input_name: str, header_frame: Frame | None) -> None:
        """Warn if `--frame` contradicts the frame that the input states."""
        if header_frame and self.frame not in (None, header_frame):
            warn(
                f"The header of {input_name} says {header_frame}. --frame {self.frame} only changes the labels, and "
                f"rotates nothing. To convert, use --region-frame {self.frame} or "
                f"`hpxtool reproject --to-frame {self.frame}`."
            )


def choose_columns(input_name: str, labels: list[tuple[int, str, str]], choices: Sequence[str | int]) -> list[int]:
    """Return the indices in `labels` of the columns that the user chose, or all indices if none was chosen.

    Each label is a column's number, its name, and the name of one of its elements or planes. A choice is matched
    first as a number, then as an exact name, and then as a name in any case.
    """
    indices: list[int] = []
    for choice in choices:
        text = str(choice).strip()
        matches = (
            [index for index, (number, *_) in enumerate(labels) if text.isdecimal() and int(text) == number]
            or [index for index, (_, *names) in enumerate(labels) if text in names]
            or [index for index, (_, *names) in enumerate(labels) if text.upper() in map(str.upper, names)]
        )
        if not matches:
            available = ", ".join(dict.fromkeys(f"{number} ({name})" for number, name, _ in labels))
            raise InputError(f"{input_name} has no value column {text}. Its value columns are {available}.")
        indices += matches
    return list(dict.fromkeys(indices or range(len(labels))))


def apply_read_options(
    sky: SkyMap, options: ReadOptions, *, combines_pixels: bool, mask: SkyMap | None = None
) -> SkyMap:
    """Apply `--select`, `--blank`, `--nside` and the other options to the map that a format's reader returned.

    If the caller combines pixels itself, then `--reduce` is allowed without `--nside`. `mask` is the map of `--mask`.
    """
    if sky.is_image and options.selects_pixels:
        option = options.region.given_options[0] if options.region else "--mask"
        raise OptionError(f"{option} selects HEALPix pixels here, and {sky.name} is an ordinary image.")
    sky = with_consistent_axes(with_band_planes(sky))
    if options.selection and not sky.is_selected:
        sky = select_planes(sky, options.selection)
    if options.stokes:
        sky = with_stokes_names(sky, options.stokes)
    if sky.frame.name == "earth":
        sky = replace(sky, columns=[replace(column, is_on_earth=True) for column in sky.columns])
    sky = group_table_columns(sky)
    is_collapsed = sky.is_selected and options.collapse
    if options.blank is not None and not is_collapsed:
        sky = with_blank_value(sky, options.blank)
    if options.collapse and not is_collapsed:
        sky = _collapsed(sky, options.collapse)
    # Even at its finest level, a multi-order map must divide the extensive values of its larger cells among pixels.
    changes_nside = options.nside is not None or sky.is_multi_order
    if options.rules:
        if not (changes_nside or combines_pixels):
            raise OptionError("--reduce says how --nside combines pixels, so it needs --nside.")
        sky = _assign_reduce_rules(sky, options)
    if options.coverage:
        if not (changes_nside or combines_pixels):
            raise OptionError("--coverage says how much of each pixel --nside filled, so it needs --nside.")
        sky = with_coverage(sky)
    if options.weight is not None and not changes_nside:
        raise OptionError("--weight applies only where --nside merges the pixels of a map, as in ungrid --nside.")
    return with_bands_to_match(
        _selected_pixels(sky, options, mask) if options.selects_pixels else _at_nside(sky, options)
    )


def _collapsed(sky: SkyMap, rules: Mapping[str, Collapse]) -> SkyMap:
    for typed, rule in rules.items():
        name = axis_named(sky.name, sky.axes, typed, "--collapse")
        for axis in [each for each in sky.axes if each.name == name]:
            sky = with_collapsed_bands(sky, collapse_axis(sky, axis, rule), axis)
    return sky


def _at_nside(sky: SkyMap, options: ReadOptions) -> SkyMap:
    nside, keep_distances = options.nside or sky.nside, bool(options.columns)
    if nside < sky.nside:
        sky = with_rules_for_binned_columns(sky, is_weighted=options.weight is not None)
    if options.weight is not None:
        return change_nside_weighted(sky, nside, options.weight, keep_distances=keep_distances)
    return change_nside(sky, nside, keep_distances=keep_distances) if options.nside or sky.is_multi_order else sky


def _selected_pixels(sky: SkyMap, options: ReadOptions, mask: SkyMap | None) -> SkyMap:
    """Return the map at its new nside, with the mask and the region applied."""
    from hpxtool.sky.masking import with_mask, within_region

    result = unmasked = _at_nside(sky, options)
    if mask and unmasked.nside < sky.nside and not sky.is_multi_order:
        # Masked pixels must not enter the means of the larger pixels.
        result = _at_nside(with_mask(sky, mask, is_inverted=options.invert_mask), options)
    elif mask:
        result = with_mask(unmasked, mask, is_inverted=options.invert_mask)
    return within_region(result, options.region, unmasked) if options.region else result


def _region_settings(keywords: Mapping[str, Any]) -> "RegionSettings | None":
    given = {name: keywords.get(name) for name in ("region", "box", "region_frame", "credible")}
    if all(value is None for value in given.values()):
        return None
    from hpxtool.sky.regions import RegionSettings

    return RegionSettings(**given)


def _assign_reduce_rules(sky: SkyMap, options: ReadOptions) -> SkyMap:
    known_names = {name for column in sky.columns for name in _names_of(column)}
    rules = {name.upper(): rule for name, rule in options.rules.items()}
    for pattern in (name for name in options.rules if name and name.upper() not in known_names):
        matches = [name for name in known_names if fnmatchcase(name, pattern.upper())]
        if not matches:
            available = ", ".join(dict.fromkeys(column.variable for column in sky.columns))
            raise InputError(f"--reduce names {pattern}, but the columns read from {sky.name} are {available}.")
        # A name takes precedence over a pattern, and a later pattern over an earlier one.
        named = set(map(str.upper, options.rules))
        rules |= {name: options.rules[pattern] for name in matches if name not in named}
    columns = []
    for column in sky.columns:
        names = _names_of(column)
        # A rule for all columns does not apply to distance columns, unless the user chose columns.
        if kind_of(column) != "distance" or options.columns:
            names.append("")
        rule = next((rules[name] for name in names if name in rules), None)
        columns.append(replace(column, rule=rule))
    return replace(sky, columns=columns)


def _names_of(column: Column) -> list[str]:
    """Return the names by which `--reduce` can refer to a column, in upper case, the most specific first."""
    return [name.upper() for name in (column.name, column.field.name, column.variable)]


def _as_list(choices: Sequence[str | int] | str | int | None) -> list[str | int]:
    if choices is None:
        return []
    return [choices] if isinstance(choices, str | int | Integral) else list(choices)
