"""The options that several commands and functions share, each declared once.

An option is a field of a TypedDict, `keyword: Annotated[type, Flag(...), "description"]`. From that field,

- `cli/options.py` makes the click option. A bool is a switch, a Literal gives the choices, and a keyword that takes a
  list is a flag that may be repeated, unless commas separate the items of its metavar;
- `api/checks.py` checks the argument, and puts the description into the docstring of each function that has it;
- `python_wording.py` replaces the flag in a message with the keyword.

This module imports nothing heavy, so `--help` can use it.
"""

from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, Union, get_args, get_origin

from hpxtool.choices import (
    Center,
    Collapse,
    Convention,
    Facet4,
    Fill,
    FrameName,
    LayoutName,
    Ordering,
    Orientation,
    Reduce,
    Scale,
)
from hpxtool.objects import BoxArgument, MaskSource, RegionArgument

SECTIONS = OWN, COLUMNS, AREA, INPUT, CATALOGUE, BATCH, GENERAL = (
    "Options",
    "Choosing columns and planes",
    "Choosing the area and the resolution",
    "Describing the input",
    "Reading the catalogue",
    "Converting many inputs",
    "General",
)
"""The headings of a command's help, in order."""


class Flag(NamedTuple):
    """How a keyword appears on the command line."""

    section: str
    metavar: str | None
    help: str
    names: tuple[str, ...] = ()
    """By default, the keyword `trust_wcs` has the flag `--trust-wcs`."""


class InputOptions(TypedDict, total=False):
    """The keywords of every public function that reads a map. `ReadOptions.of` parses them."""

    columns: Annotated[
        Sequence[str | int] | str | int | None,
        Flag(COLUMNS, "NAME|NUMBER", "Read only this column. May be repeated.", ("-C", "--column")),
        "The columns to read, by name or by number from 1. By default, all are read.",
    ]
    select: Annotated[
        Mapping[str, int | slice] | Sequence[str] | str | None,
        Flag(COLUMNS, "AXIS=INDEX", "Read only this plane, counted from 0, or the planes START:STOP. May be repeated."),
        """The planes to read along each axis, counted from 0, as in ``{"time": 0, "level": slice(2, 5)}`` or
        ``["time=0", "level=2:5"]``.""",
    ]
    at: Annotated[
        Mapping[str, object] | Sequence[str] | str | None,
        Flag(COLUMNS, "AXIS=VALUE", "Read planes by value, as in level=850, time=2020-03 or energy=1GeV..10GeV."),
        """The planes to read, by value, as in ``{"level": 850, "time": "2020-03", "energy": ("1GeV", "10GeV")}`` or
        ``["energy=1GeV..10GeV"]``. A tuple is a range, which includes both ends. One value takes the nearest plane, and
        so does each value in an array.""",
    ]
    collapse: Annotated[
        Mapping[str, Collapse] | Sequence[str] | str | None,
        Flag(COLUMNS, "AXIS=RULE", "Combine the planes of an axis: sum, mean, min or max."),
        """Combine the selected planes of an axis into one, as in ``{"time": "mean"}`` or ``"time=mean"``. The rules are
        ``"sum"``, ``"mean"``, ``"min"`` and ``"max"``. Blanks are left out.""",
    ]
    hdu: Annotated[
        Sequence[str | int] | str | int | None,
        Flag(COLUMNS, "NAME|NUMBER|all", "Read this HDU (the primary is 0) or group. Several, or all, make a cube."),
        """The HDU to read, by name or by number. The primary HDU is 0. In netCDF and Zarr, this names a group. With a
        list or ``"all"``, the maps in those HDUs are the planes of the axis ``hdu``.""",
    ]
    ordering: Annotated[
        Ordering | None,
        Flag(INPUT, None, "Ordering of the input. Overrides the header."),
        "The ordering of the input. It overrides the header.",
    ]
    default_ordering: Annotated[Ordering | None, "The ordering to assume if the input states none."]
    frame: Annotated[
        FrameName | None,
        Flag(INPUT, "FRAME", "Label the input (no rotation): galactic, equatorial, ecliptic, icrs, fk5, fk4 or earth."),
        "The frame of the input. It overrides the header, and changes only the labels: nothing is rotated.",
    ]
    default_frame: Annotated[FrameName | None, "The frame to assume if the input states none."]
    orientation: Annotated[
        Orientation | None,
        Flag(INPUT, "NAME", "Orientation of the faces in a .npy input.  [default: west-cw]"),
        'The orientation of the twelve faces in a .npy input, as in `map_to_faces`. The default is ``"west-cw"``.',
    ]
    trust_wcs: Annotated[
        bool,
        Flag(INPUT, None, "Trust an image's WCS, without checking for edits."),
        "Place the pixels of an image as its WCS says, without checking whether the image was edited.",
    ]
    blank: Annotated[
        float | None,
        Flag(INPUT, "VALUE", "Treat pixels with this value as blank."),
        "Treat pixels with this value as blank, in addition to UNSEEN and NaN.",
    ]
    stokes: Annotated[
        str | None,
        Flag(INPUT, "IQU", "Read the columns or planes as these Stokes parameters."),
        'The Stokes parameter of each column, or of each plane along an axis, as in ``"IQU"``.',
    ]
    mask: Annotated[
        MaskSource | Sequence[MaskSource] | None,
        Flag(AREA, "FILE[COLUMN]", "Keep only the pixels where this map, MOC or region file is true. May be repeated."),
        """A map, a MOC, a DS9 region file, a sky region of `regions`, or an array in the map's ordering.
        ``"FILE[NAME]"`` chooses a column. Pixels become blank unless every mask is true or above zero there.""",
    ]
    invert_mask: Annotated[
        bool,
        Flag(AREA, None, "Keep only the pixels that --mask would remove."),
        "Keep the pixels that `mask` would make blank, and make the others blank.",
    ]
    exclude: Annotated[
        MaskSource | Sequence[MaskSource] | None,
        Flag(AREA, "FILE[COLUMN]", "Remove the pixels where this mask is true. May be repeated."),
        "Masks as in `mask`. Pixels become blank where any of them is true.",
    ]
    region: Annotated[
        RegionArgument | None,
        Flag(AREA, "LON,LAT,RADIUS", "Keep only this region, as in 83.6,22.0,2 or 05:34:32,+22:00:52,9arcmin."),
        """Keep only the field around a position, given as (longitude, latitude, radius) or (SkyCoord, radius). An angle
        is a number of degrees, a Quantity, or text such as ``"05:34:32"`` or ``"30arcmin"``. One string with commas
        also works.""",
    ]
    box: Annotated[
        BoxArgument | None,
        Flag(AREA, "LON1,LON2,LAT1,LAT2", "Keep only this area, from LON1 east to LON2."),
        "Keep only the area (lon1, lon2, lat1, lat2), from lon1 eastwards to lon2. The angles are as in `region`.",
    ]
    region_frame: Annotated[
        FrameName | None,
        Flag(AREA, "FRAME", "Frame of the region.  [default: the input's, or in reproject and plot the output's]"),
        """The frame in which `region` or `box` is given. By default, it is that of the input, or in `reproject` and
        `plot` that of the output.""",
    ]
    nside: Annotated[
        int | None,
        Flag(AREA, "N", "Change the map to this NSIDE, by a power of two."),
        "Change the map to this nside as it is read. The two nsides must differ by a power of two.",
    ]
    reduce: Annotated[
        Mapping[str, Reduce] | Sequence[str] | str | None,
        Flag(AREA, "[COLUMN=]RULE", f"Combine pixels by {', '.join(get_args(Reduce))}."),
        f"""How to combine pixels: {", ".join(f'``"{rule}"``' for rule in get_args(Reduce))}.
        Give one rule for all columns, or rules by name or shell pattern, as in ``{{"HITS": "sum"}}`` or
        ``["*_COV=variance"]``. By default, the meaning of each column decides.""",
    ]
    coverage: Annotated[
        bool,
        Flag(AREA, None, "Add a column: the fraction of each output pixel that had data."),
        """Where pixels are combined, add the column COVERAGE: the fraction of each output pixel in which the first
        column had data.""",
    ]
    weight: Annotated[
        str | None,
        Flag(AREA, "COLUMN", "With --nside, weight the means by this column."),
        "With `nside`, weight the means by this column, which is itself summed, unless it is a fraction of the area.",
    ]
    max_size: Annotated[
        int | float,
        Flag(GENERAL, "SIZE", "Refuse a larger output, download or unpacked input.  [default: 64GiB]"),
        "The largest output, unpacked input or download that is allowed, in bytes. The default is 64 GiB.",
    ]
    progress: Annotated[bool, "Show a progress bar on stderr during long steps."]


class ConversionOptions(InputOptions, total=False):
    """The keywords of every public function that reads a map and writes a file."""

    overwrite: Annotated[bool, Flag(GENERAL, None, "Replace an existing OUTPUT."), "Replace `target` if it exists."]


class RegionOptions(InputOptions, total=False):
    """The keywords of the public functions that can also keep a credible region."""

    credible: Annotated[
        float | None,
        Flag(AREA, "PERCENT", "Keep only the region that holds this percentage of the probability."),
        "Keep only the smallest region that holds this percentage of the map's probability.",
    ]


class LayoutOptions(TypedDict, total=False):
    """The keywords that arrange the facets in an image."""

    layout: Annotated[
        LayoutName | None,
        Flag(OWN, "NAME", "Arrangement of the facets: diagonal, north, south or upright."),
        """How the twelve facets are arranged in the image. The default is ``"diagonal"``. A cut-out gets the layout
        that makes it smallest.""",
    ]
    center: Annotated[
        Center | None,
        Flag(OWN, None, "Longitude at the centre.  [default: 0, or the best for a cut-out]"),
        """The longitude at the centre of the image, in degrees. The default is 0. A cut-out gets the longitude that
        makes it smallest.""",
    ]
    facet4: Annotated[
        Facet4 | None,
        Flag(OWN, "NAME", "Edge facet of the diagonal layout: duplicate (default), split, join, join-upper-right."),
        """Where to draw the facet at the edge of the diagonal layout: whole at both ends (the default), half at each
        end, or whole at one end.""",
    ]
    fill: Annotated[
        Fill | None,
        Flag(OWN, None, "Value at pixel corners in an upright image.  [default: mean, or copy for integers]"),
        """The value of the points that an upright image adds at the corners of HEALPix pixels. The default is
        ``"mean"`` for floats and ``"copy"`` for integers.""",
    ]
    crop: Annotated[
        bool,
        Flag(OWN, None, "Keep only the smallest rectangle that holds the data."),
        "Keep only the smallest rectangle that holds all the pixels with data.",
    ]


class MapOutputOptions(TypedDict, total=False):
    """The keywords of every public function that can write a map."""

    partial: bool | None  # each command and function describes its own default
    to_ordering: Annotated[
        Ordering | None,
        Flag(OWN, None, "Ordering of the output map.  [default: that of the input, or ring]"),
        "The ordering of the map that is written. The default is that of the input, or ring.",
    ]
    convention: Annotated[
        Convention | None,
        Flag(OWN, None, "Write netCDF or Zarr for CF and xdggs, or CDO 2.5.  [default: cf, or the input's]"),
        """Write a netCDF or Zarr map for CF and xdggs, or for CDO 2.5, which needs the full sky. The default is
        ``"cf"``, with CDO's attributes too if the input has them or is from CDO.""",
    ]


class CatalogueOptions(TypedDict, total=False):
    """The keywords of every public function that reads a catalogue."""

    lon: Annotated[
        str | int | None,
        Flag(CATALOGUE, "COLUMN", "Name or number of the longitude column.  [default: found by name]"),
        """The catalogue's longitude column, by name or by number from 1. By default, a name such as ``ra`` or ``glon``
        is looked for.""",
    ]
    lat: Annotated[
        str | int | None,
        Flag(CATALOGUE, "COLUMN", "Name or number of the latitude column.  [default: found by name]"),
        """The catalogue's latitude column, by name or by number from 1. By default, a name such as ``dec`` or ``glat``
        is looked for.""",
    ]
    catalogue_frame: Annotated[
        FrameName | None,
        Flag(CATALOGUE, "NAME", "Frame of the positions.  [default: from the column names]"),
        "The frame of the catalogue's positions. By default, the names of the columns decide.",
    ]
    catalogue_hdu: Annotated[
        str | int | None,
        Flag(CATALOGUE, "HDU", "The table to read in a FITS file."),
        "The table to read from a FITS catalogue, by name or by number.",
    ]


class _SingleOptions(TypedDict, total=False):
    """The keywords that belong to no group. A function that has one lists it among its own."""

    to_frame: Annotated[
        FrameName | None,
        Flag(OWN, "FRAME", "Rotate to this frame: galactic, equatorial, ecliptic, icrs, fk5 or fk4."),
        "Rotate to this frame. By default, the frame of the input is kept.",
    ]
    scheduler: Annotated[
        str | None,
        Flag(OWN, "ADDRESS", "Address of a Dask scheduler, whose cluster writes the Zarr store."),
        "The address of a Dask scheduler, whose cluster then writes the output. Input and output must be Zarr stores.",
    ]
    column: Annotated[
        str | int | None,
        Flag(COLUMNS, "NAME|NUMBER", "Column to show.  [default: the first]", ("-C", "--column")),
        "The column to show, by name or by number from 1. By default, the first is shown.",
    ]
    cmap: Annotated[
        str | None,
        Flag(OWN, "NAME", "Name of a matplotlib colour map."),
        "The name of a matplotlib colour map. `plot` also takes a Colormap.",
    ]
    vmin: Annotated[
        float | None,
        Flag(OWN, None, "Value at the low end of the colour bar.", ("--min",)),
        "The value at the low end of the colour scale. By default, it is chosen from the data.",
    ]
    vmax: Annotated[
        float | None,
        Flag(OWN, None, "Value at the high end of the colour bar.", ("--max",)),
        "The value at the high end of the colour scale. By default, it is chosen from the data.",
    ]
    scale: Annotated[
        Scale | None,
        Flag(OWN, "NAME", "Colour scale: linear, log, asinh or hist."),
        'How values are mapped to colours. ``"hist"`` is histogram equalisation.',
    ]


_ONE_COLUMN = "has no effect here, because only one column is shown"
_NOT_FOR_MOC = "has no effect here, because a MOC holds no values"
UNLISTED = {
    "hips": {"coverage": _ONE_COLUMN},
    "moc": {"coverage": _NOT_FOR_MOC, "stokes": _NOT_FOR_MOC, "weight": _NOT_FOR_MOC},
    # In these three, --weight applies to the step of --nside, whereas a reader would expect it to weight the result.
    "plot": {"coverage": _ONE_COLUMN, "weight": ""},
    "reproject": {"weight": ""},
    "stamps": {"weight": ""},
}
"""The keywords that a command and its function leave out of their help, each with the end of a warning, if it gets one.

A release accepted them, so they are still accepted.
"""


class Declaration(NamedTuple):
    """The parts of one annotated field."""

    types: tuple[Any, ...]
    """The alternatives of the keyword's type, without None."""
    flag: Flag | None
    description: str

    @classmethod
    def of(cls, keyword: str, field: object) -> "Declaration":
        hint, *flags, description = get_args(field)
        types = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        flag = flags[0]._replace(names=flags[0].names or (f"--{keyword.replace('_', '-')}",)) if flags else None
        return cls(tuple(each for each in types if each is not type(None)), flag, description)

    @property
    def choices(self) -> tuple[Any, ...]:
        return get_args(self.types[0]) if get_origin(self.types[0]) is Literal else ()


_GROUPS = _SingleOptions, ConversionOptions, RegionOptions, LayoutOptions, MapOutputOptions, CatalogueOptions
_FIELDS = {keyword: field for group in _GROUPS for keyword, field in group.__annotations__.items()}
DECLARATIONS = {name: Declaration.of(name, field) for name, field in _FIELDS.items() if hasattr(field, "__metadata__")}
"""The declaration of each keyword whose field is Annotated."""
