"""The defaults and numpydoc descriptions of the parameters that several public functions share."""

import re
from inspect import Signature
from typing import get_args

from hpxtool.choices import Reduce
from hpxtool.limits import DEFAULT_MAX_SIZE

SHARED_DEFAULTS = {
    "coverage": False,
    "credible_level": False,
    "crop": False,
    "cube": False,
    "extensions": False,
    "facets": False,
    "inverse": False,
    "invert_mask": False,
    "max_size": DEFAULT_MAX_SIZE,
    "overwrite": False,
    "progress": False,
    "stack": False,
    "trust_wcs": False,
}
"""The defaults of the keywords in `**options`. The default of every other keyword is None."""

_SHARED_DESCRIPTIONS = """\
source : path or object
    The map to read. A path names a HEALPix FITS table, an image that `grid` or `cubeface` wrote, a .npy or netCDF
    file, a Zarr store or a HiPS folder. It may be an http or https URL, and ``"-"`` means stdin. An object may be a
    Map, an HDUList or HDU, an astropy Table, an xarray Dataset or DataArray, a mocpy MOC, a HealSparseMap, or an array
    together with `ordering`.
target : str or os.PathLike, optional
    The map to write: a FITS table, unless the name ends in .npy, .nc or .zarr. ``"-"`` means stdout.
catalogue : path or object
    An astropy Table, a DataFrame, a pyarrow table or a SkyCoord. A file may be delimited text, ECSV, IPAC, a FITS
    table, a VOTable or Parquet. ``"-"`` means stdin.
columns : str or int, or a list of them, optional
    The columns to read, by name or by number from 1. By default, all are read.
column : str or int, optional
    The column to show, by name or by number from 1. By default, the first is shown.
hdu : str or int, or a list of them, optional
    The HDU to read, by name or by number. The primary HDU is 0. In netCDF and Zarr, this names a group. With a list
    or ``"all"``, the maps in those HDUs are the planes of the axis ``hdu``.
ordering : {"ring", "nested"}, optional
    The ordering of the input. It overrides the header.
frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
    The frame of the input. It overrides the header, and changes only the labels: nothing is rotated.
default_ordering : {"ring", "nested"}, optional
    The ordering to assume if the input states none.
default_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
    The frame to assume if the input states none.
orientation : str, optional
    The orientation of the twelve faces in a .npy input, as in `map_to_faces`. The default is ``"west-cw"``.
trust_wcs : bool, default False
    Place the pixels of an image as its WCS says, without checking whether the image was edited.
blank : float, optional
    Treat pixels with this value as blank, in addition to UNSEEN and NaN.
select : dict or str or list of str, optional
    The planes to read along each axis, counted from 0, as in ``{"time": 0, "level": slice(2, 5)}`` or
    ``["time=0", "level=2:5"]``.
at : dict or str or list of str, optional
    The planes to read, by value, as in ``{"level": 850, "time": "2020-03", "energy": ("1GeV", "10GeV")}`` or
    ``["energy=1GeV..10GeV"]``. A tuple is a range, which includes both ends. One value takes the nearest plane, and
    so does each value in an array.
collapse : dict or str or list of str, optional
    Combine the selected planes of an axis into one, as in ``{"time": "mean"}`` or ``"time=mean"``. The rules are
    ``"sum"``, ``"mean"``, ``"min"`` and ``"max"``. Blanks are left out.
nside : int, optional
    Change the map to this nside as it is read. The two nsides must differ by a power of two.
reduce : str or list of str or dict, optional
    How to combine pixels: RULES.
    Give one rule for all columns, or rules by name or shell pattern, as in ``{"HITS": "sum"}`` or
    ``["*_COV=variance"]``. By default, the meaning of each column decides.
coverage : bool, default False
    Where pixels are combined, add the column COVERAGE: the fraction of each output pixel in which the first column
    had data.
weight : str, optional
    With `nside`, weight the means by this column, which is itself summed, unless it is a fraction of the area.
stokes : str, optional
    The Stokes parameter of each column, or of each plane along an axis, as in ``"IQU"``.
mask : path or object, or a list of them, optional
    A map, a MOC, a DS9 region file, a sky region of `regions`, or an array in the map's ordering. ``"FILE[NAME]"``
    chooses a column. Pixels become blank unless every mask is true or above zero there.
invert_mask : bool, default False
    Keep the pixels that `mask` would make blank, and make the others blank.
exclude : path or object, or a list of them, optional
    Masks as in `mask`. Pixels become blank where any of them is true.
box : str or sequence, optional
    Keep only the area (lon1, lon2, lat1, lat2), from lon1 eastwards to lon2. The angles are as in `region`.
to_ordering : {"ring", "nested"}, optional
    The ordering of the map that is written. The default is that of the input, or ring.
convention : {"cf", "cdo"}, optional
    Write a netCDF or Zarr map for CF and xdggs, or for CDO 2.5, which needs the full sky. The default is ``"cf"``,
    with CDO's attributes too if the input has them or is from CDO.
max_size : int or float, default 64 GiB
    The largest output, unpacked input or download that is allowed, in bytes.
progress : bool, default False
    Show a progress bar on stderr during long steps.
overwrite : bool, default False
    Replace `target` if it exists.
region : str or sequence, optional
    Keep only the field around a position, given as (longitude, latitude, radius) or (SkyCoord, radius). An angle is a
    number of degrees, a Quantity, or text such as ``"05:34:32"`` or ``"30arcmin"``. One string with commas also works.
region_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
    The frame in which `region` or `box` is given. By default, it is that of the input, or in `reproject` and `plot`
    that of the output.
credible : float, optional
    Keep only the smallest region that holds this percentage of the map's probability.
layout : {"diagonal", "north", "south", "upright"}, optional
    How the twelve facets are arranged in the image. The default is ``"diagonal"``. A cut-out gets the layout that
    makes it smallest.
center : {0, 90, 180, 270}, optional
    The longitude at the centre of the image, in degrees. The default is 0. A cut-out gets the longitude that makes
    it smallest.
facet4 : {"duplicate", "split", "join", "join-lower-left", "join-upper-right"}, optional
    Where to draw the facet at the edge of the diagonal layout: whole at both ends (the default), half at each end,
    or whole at one end.
fill : {"mean", "copy", "blank"}, optional
    The value of the points that an upright image adds at the corners of HEALPix pixels. The default is ``"mean"``
    for floats and ``"copy"`` for integers.
crop : bool, default False
    Keep only the smallest rectangle that holds all the pixels with data.
to_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
    Rotate to this frame. By default, the frame of the input is kept.
cmap : str, optional
    The name of a matplotlib colour map. `plot` also takes a Colormap.
vmin : float, optional
    The value at the low end of the colour scale. By default, it is chosen from the data.
vmax : float, optional
    The value at the high end of the colour scale. By default, it is chosen from the data.
scale : {"linear", "log", "asinh", "hist"}, optional
    How values are mapped to colours. ``"hist"`` is histogram equalisation.
scheduler : str, optional
    The address of a Dask scheduler, whose cluster then writes the output. Input and output must be Zarr stores.
lon : str or int, optional
    The catalogue's longitude column, by name or by number from 1. By default, a name such as ``ra`` or ``glon``
    is looked for.
lat : str or int, optional
    The catalogue's latitude column, by name or by number from 1. By default, a name such as ``dec`` or ``glat``
    is looked for.
catalogue_frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
    The frame of the catalogue's positions. By default, the names of the columns decide.
catalogue_hdu : str or int, optional
    The table to read from a FITS catalogue, by name or by number.
""".replace("RULES", ", ".join(f'``"{rule}"``' for rule in get_args(Reduce)))

_PARAMETERS_HEADING = "Parameters\n----------\n"


def complete_docstring(docstring: str, signature: Signature) -> str:
    """Return a numpydoc docstring whose Parameters section describes each parameter of `signature`, in order.

    A description in the docstring takes precedence over the shared one. So does its Returns section, if it has one.
    """
    summary, heading, rest = docstring.partition(_PARAMETERS_HEADING)
    if not heading:
        return docstring
    section, _, later_sections = f"\n{rest}".partition("\n\n")
    descriptions = _SHARED_BY_NAME | _split_by_parameter(section)
    section = "\n".join(descriptions[name] for name in signature.parameters if name in descriptions)
    if "Returns\n" not in later_sections:
        later_sections = f"Returns\n-------\n{signature.return_annotation.__name__}\n\n{later_sections}"
    return f"{summary}{heading}{section}\n\n{later_sections}"


def _split_by_parameter(section: str) -> dict[str, str]:
    """Return the lines of a Parameters section by name. Each description begins with a line that is not indented."""
    return {text.partition(" ")[0]: text for text in re.split(r"\n(?=\w)", section.strip())}


_SHARED_BY_NAME = _split_by_parameter(_SHARED_DESCRIPTIONS)
