"""Four ways to divide the sphere into cells, with one interface."""

from typing import Literal, cast, overload

from hpxtool.choices import Centers, Ordering, Scheme, as_choice
from hpxtool.errors import OptionError
from hpxtool.geometry.pixelisations.base import Pixelisation
from hpxtool.geometry.pixelisations.double import Double
from hpxtool.geometry.pixelisations.healpix import Healpix
from hpxtool.geometry.pixelisations.hexagonal import Hexagonal
from hpxtool.geometry.pixelisations.triangular import Triangular


@overload
def pixelisation(scheme: Literal["double"], resolution: int) -> Double: ...
@overload
def pixelisation(scheme: Literal["triangular"], resolution: int, *, centers: Centers | None = None) -> Triangular: ...
@overload
def pixelisation(
    scheme: Scheme, resolution: int, *, ordering: Ordering | None = None, centers: Centers | None = None
) -> Pixelisation: ...
def pixelisation(
    scheme: Scheme, resolution: int, *, ordering: Ordering | None = None, centers: Centers | None = None
) -> Pixelisation:
    """Return an object that converts between positions and the cells of a pixelisation.

    Parameters
    ----------
    scheme : {"healpix", "double", "triangular", "hexagonal"}
        The shape of the cells.
    resolution : int
        The nside for healpix and double. The triangular scheme has 36 n^2 cells, and the hexagonal scheme 3 n^2.
    ordering : {"ring", "nested"}, optional
        The numbering of the cells. The default is ring, and only healpix has nested.
    centers : {"centroid", "halfway"}, optional
        Only for triangular: whether a cell's centre is its centroid (the default) or halfway from base to apex.

    Returns
    -------
    Pixelisation

    Examples
    --------
    >>> cells = hpxtool.pixelisation("healpix", 4, ordering="nested")
    >>> cells.cell_count, int(cells.sky_to_index(45, 89))
    (192, 15)
    """
    ordering = cast(Ordering | None, as_choice(ordering))
    if ordering not in (None, "ring") and scheme != "healpix":
        raise OptionError(f"The ordering is {ordering!r}, but every scheme except healpix has only ring.")
    if centers is not None and scheme != "triangular":
        raise OptionError("Only the triangular scheme has a choice of centers.")
    match scheme:
        case "healpix":
            return Healpix(resolution, "ring" if ordering is None else ordering)
        case "double":
            return Double(resolution)
        case "triangular":
            return Triangular(resolution, "centroid" if centers is None else centers)
        case "hexagonal":
            return Hexagonal(resolution)
    raise OptionError(f"scheme is {scheme!r}, but must be one of healpix, double, triangular, hexagonal.")
