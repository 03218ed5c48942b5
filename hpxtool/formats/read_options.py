"""The options that control how a map is read. `option_steps.py` applies those that no format's reader does."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from hpxtool.choices import Collapse, Frame, FrameName, Ordering, Orientation, PathLike, Reduce
from hpxtool.errors import OptionError, check_choice, warn
from hpxtool.fits.hdus import HduChoice
from hpxtool.fits.keywords import Keywords
from hpxtool.formats.option_syntax import as_list, parse_collapse, parse_rules, parse_selection
from hpxtool.headers.frames import EQUATORIAL_SYSTEMS, stated_system
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.skymap import Field
from hpxtool.objects import MaskObject, MaskSource, NumpyArray, is_path, paths_of
from hpxtool.shared_options import InputOptions
from hpxtool.steps.columns import Candidate, Need, choose_columns
from hpxtool.steps.selection import Selection
from hpxtool.types import Indices

if TYPE_CHECKING:
    from hpxtool.sky.region_options import RegionSettings

OVERRIDE_ORDERING_ADVICE = "--ordering ring or --ordering nested to `hpxtool convert`"
DEFAULT_ORDERING_ADVICE = "-r for ring or -n for nested"
"""The `ordering_advice` where `--ordering` does not describe the input: in `ungrid`, and for a mask."""


class MaskName(NamedTuple):
    """A mask of `--mask` or `--exclude`, and the column that `FILE[NAME]` chooses."""

    source: MaskSource
    columns: tuple[str, ...] = ()


def mask_names(given: Any) -> tuple[MaskName, ...]:
    is_array_of_paths = isinstance(given, NumpyArray) and given.dtype.kind in "OU"
    is_several = is_array_of_paths or not (is_path(given) or isinstance(given, MaskObject))
    names = []
    for source in as_list(given) if is_several else [given]:
        match = is_path(source) and re.fullmatch(r"(.+)\[([^][]+)\]", os.fspath(source), re.DOTALL)
        names.append(MaskName(match[1], (match[2],)) if match and not os.path.lexists(source) else MaskName(source))
    return tuple(names)


def mask_paths(keywords: Mapping[str, Any]) -> list[PathLike]:
    """Return the files that `mask`, `exclude` and `outline` read, which no output may replace."""
    return paths_of(*(name.source for key in ("mask", "exclude", "outline") for name in mask_names(keywords.get(key))))


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a map, parsed and checked."""

    # A format's reader applies these.
    columns: Sequence[str | int] = ()
    """The names or numbers of the columns to read. Empty means all."""
    hdu: HduChoice = None
    ordering: Ordering | None = None
    frame: FrameName | None = None
    default_ordering: Ordering | None = None
    """Used only if the input states no ordering."""
    default_frame: FrameName | None = None
    """Used only if the input states no frame."""
    orientation: Orientation | None = None
    trust_wcs: bool = False

    # The functions of `option_steps.py` apply these.
    blank: float | None = None
    """A physical value that marks blank pixels."""
    selection: Selection = field(default_factory=dict)
    """The planes that `--select` and `--at` ask for. The reader of an array format applies this itself."""
    collapse: Mapping[str, Collapse] = field(default_factory=dict)
    """The rule for each axis to collapse. The reader of an array format applies this too, after `blank`."""
    nside: int | None = None
    rules: Mapping[str, Reduce] = field(default_factory=dict)
    """The `--reduce` rule for each column name or shell pattern. The rule for "" applies to all other columns."""
    coverage: bool = False
    weight: str | None = None
    stokes: str = ""
    """The Stokes parameter of each column or plane, as in "IQU"."""
    masks: Sequence[MaskName] = ()
    invert_mask: bool = False
    excludes: Sequence[MaskName] = ()
    region: "RegionSettings | None" = None

    needs: frozenset[Need] = frozenset()
    """The kinds of column to read as helpers of the chosen `columns`."""
    masked_nside: int | None = None
    """The nside of the map to which this input is a mask. The shapes of a region file get cells that are finer."""
    listed_pixels: tuple[int, Indices] | None = None
    """For arrays in memory that hold only some pixels: the nside, and the index of each pixel."""
    to_ordering: Ordering | None = None
    """The ordering of a map that is made from an image or from faces, which have no ordering of their own."""
    ordering_advice: str = "--ordering ring or --ordering nested"
    """How the user of this command states an ordering that the input lacks."""

    _warned: set[str] = field(default_factory=set, compare=False)
    """The inputs that `check_ordering` has already warned about. A reader may call it once for each column."""

    @classmethod
    def of(cls, keywords: InputOptions, *needs: Need) -> "ReadOptions":
        """Parse and check the keyword arguments of a public function, which itself `needs` some helpers."""
        nside, hdus = keywords.get("nside"), tuple(dict.fromkeys(as_list(keywords.get("hdu"))))
        needs += () if nside is None else ("weight",)
        needs += () if keywords.get("credible") is None else ("probability",)
        # A keyword goes as it is to the field of its name, unless it is parsed below.
        same_names = InputOptions.__annotations__.keys() & cls.__dataclass_fields__
        fields: dict[str, Any] = {key: value for key, value in keywords.items() if key in same_names}
        fields.update(
            columns=as_list(keywords.get("columns")),
            hdu=hdus if len(hdus) > 1 else next(iter(hdus), None),
            selection=parse_selection(keywords.get("select"), keywords.get("at")),
            collapse=parse_collapse(keywords.get("collapse")),
            nside=None if nside is None else int(nside),
            rules=parse_rules(keywords.get("reduce")),
            stokes=(keywords.get("stokes") or "").replace(",", "").upper(),
            masks=mask_names(keywords.get("mask")),
            excludes=mask_names(keywords.get("exclude")),
            region=_region_settings(keywords),
        )
        return cls(needs=frozenset(needs), **fields)

    def __post_init__(self) -> None:
        for rule in self.rules.values():
            check_choice("--reduce", rule, Reduce)
        if not set(self.stokes) <= set("IQUV") or len(set(self.stokes)) < len(self.stokes):
            raise OptionError(f"--stokes is {self.stokes}, but must be some of the letters I, Q, U and V, as in IQU.")
        if self.invert_mask and not self.masks:
            raise OptionError("--invert-mask reverses the meaning of --mask, so it needs --mask.")
        if self.nside is not None and not 1 <= self.nside <= MAX_NSIDE:
            raise OptionError(f"--nside is {self.nside!r}, but must be a whole number from 1 to 2^29.")

    @property
    def selects_pixels(self) -> bool:
        return bool(self.masks or self.excludes or self.region)

    def choose_columns(self, owner: str, candidates: Sequence[Candidate]) -> list[tuple[int, Field]]:
        """Return the index and the field of each candidate to read."""
        return choose_columns(owner, candidates, self.columns, self.needs, self.weight or "")

    def check_ordering(self, input_name: str, header_ordering: Ordering | None) -> None:
        """Warn if `--ordering` contradicts the ordering that the input states."""
        if header_ordering and self.ordering not in (None, header_ordering) and input_name not in self._warned:
            self._warned.add(input_name)
            warn(
                f"The header of {input_name} says {header_ordering}. --ordering {self.ordering} overrides that, which "
                f"scrambles the sky if the header is right. To write a {self.ordering} map, use --to-ordering "
                f"{self.ordering} in convert or reproject."
            )

    def check_frame(self, input_name: str, header_frame: Frame | None, keywords: Keywords) -> None:
        """Warn if `--frame` contradicts the frame that the input states, or the reference system in its `keywords`."""
        stated: str | None = header_frame
        if header_frame in (None, "equatorial") and self.frame and (named := EQUATORIAL_SYSTEMS.get(self.frame)):
            system, equinox = stated_system(keywords)
            year = "" if system == "ICRS" or equinox in (None, named.equinox) else f" {equinox:g}"
            stated = system and f"{system.lower()}{year}"
        if stated and self.frame not in (None, stated):
            warn(
                f"The header of {input_name} says {stated}. --frame {self.frame} only changes the labels, and "
                f"rotates nothing. To rotate the data, use `hpxtool reproject --to-frame {self.frame}`. To give a "
                f"region in that frame, use --region-frame {self.frame}."
            )


def _region_settings(keywords: Mapping[str, Any]) -> "RegionSettings | None":
    given: dict[str, Any] = {name: keywords.get(name) for name in ("region", "box", "region_frame", "credible")}
    if all(value is None for value in given.values()):
        return None
    from hpxtool.sky.region_options import RegionSettings

    return RegionSettings(**given)
