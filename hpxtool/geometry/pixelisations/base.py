"""The base class of the pixelisations, which checks all arguments, and helpers for those that have an image."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpxtool.errors import InputError
from hpxtool.geometry.projection import Floats, in_blocks, sky_positions, whole_number
from hpxtool.limits import MAX_POINTS_PER_EDGE

OFF_MAP = -1


@dataclass(frozen=True)
class Lattice:
    """The HPX image whose pixel centres are the cell centres of a pixelisation.

    Its header has `CRVAL = (0, 0)`, `PV2_1 = h` and `PV2_2 = 3`. `shape` is (rows, columns), as in numpy, and the other
    values are in the order of the FITS axes.
    """

    h: int
    shape: tuple[int, int]
    crpix: tuple[float, float]
    cdelt: tuple[float, float]
    pc: tuple[tuple[float, float], tuple[float, float]] = ((1.0, 0.0), (0.0, 1.0))


def edge_longitudes(h: int, middle: float, n: int, height: float, *, parity: int, half_width: float) -> Floats:
    """Return the sorted longitudes, from 0 to 360, at which a parallel crosses a seam or the edge of a cell.

    Each of the `h` facets is 2n units wide at the equator, and the first is centred on longitude `middle`. The cells
    are centred at the even or odd units (`parity`) from a facet's middle, and extend `half_width` to each side.
    """
    reach = n * min(2 - abs(height), 1)
    last = 2 * (int(reach) // 2 + 1) + parity
    offsets = (np.arange(-last, last + 1, 2)[:, None] + [-half_width, half_width]).reshape(-1)
    # An edge that runs along a seam must not round to just inside it.
    in_facet = np.r_[-1, offsets[np.abs(offsets) < reach - 1e-9] / reach] * (180 / h)
    edges = (middle + 360 / h * np.arange(h + 1)[:, None] + in_facet).reshape(-1)
    edges = np.r_[0, edges[(edges > 0) & (edges < 360)], 360]
    distinct: Floats = edges[np.r_[True, np.diff(edges) > 0]]
    return distinct


Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Pixelisation(ABC):
    """Cells that cover the sphere, numbered from 0 without gaps. Use `hpxtool.pixelisation` to make one.

    Parameters
    ----------
    resolution : int
        The number that sets the size of the cells, such as nside.

    Examples
    --------
    >>> lon, lat = hpxtool.pixelisation("healpix", 1).index_to_sky(5)
    >>> float(lon), float(lat)
    (90.0, 0.0)
    """

    resolution: int

    _max_resolution: ClassVar[int] = 2**28  # indices must fit in 64 bits

    def __post_init__(self) -> None:
        resolution = whole_number("The resolution", self.resolution, self._max_resolution)
        object.__setattr__(self, "resolution", resolution)

    @property
    @abstractmethod
    def cell_count(self) -> int:
        """The number of cells."""

    def sky_to_index(self, lon: ArrayLike, lat: ArrayLike) -> Integers:
        """Find the cell that holds each position.

        Parameters
        ----------
        lon, lat : array_like
            Degrees.

        Returns
        -------
        numpy.ndarray
            The index of each cell.
        """
        (index,) = in_blocks(self._locate_block, sky_positions(lon, lat), (np.int64,))
        return index

    def index_to_sky(self, index: ArrayLike) -> tuple[Floats, Floats]:
        """Find the centre of each cell.

        Parameters
        ----------
        index : array_like of int
            The cells.

        Returns
        -------
        lon, lat : numpy.ndarray
            Degrees, with longitudes from 0 up to 360.
        """
        lon, lat = in_blocks(self._center, (self._checked(index),), (np.float64, np.float64))
        return lon, lat

    def outline(self, index: ArrayLike, *, points_per_edge: int = 1) -> tuple[Floats, Floats]:
        """Find points along the boundary of each cell.

        Parameters
        ----------
        index : array_like of int
            The cells.
        points_per_edge : int
            The edges are not great circles, so a drawing needs several points on each.

        Returns
        -------
        lon, lat : numpy.ndarray
            Degrees, along a new last axis. They start at a corner and run anticlockwise, seen from outside the sphere.
        """
        points_per_edge = whole_number("points_per_edge", points_per_edge, MAX_POINTS_PER_EDGE)
        index = self._checked(index)
        lon, lat = self._outline(index.reshape(-1), points_per_edge)
        shape = (*index.shape, lon.shape[-1])
        # The first remainder of a tiny negative longitude rounds to 360.
        return (lon % 360 % 360).reshape(shape), lat.reshape(shape)

    def area(self, index: ArrayLike) -> Floats:
        """Find the area of each cell.

        Parameters
        ----------
        index : array_like of int
            The cells.

        Returns
        -------
        numpy.ndarray
            Steradians.
        """
        (area,) = in_blocks(lambda block: (self._area(block),), (self._checked(index),), (np.float64,))
        return area

    @abstractmethod
    def _locate(self, lon: Floats, lat: Floats) -> Integers:
        """Return the cell of each position. The longitudes are at least 0 and less than 360."""

    @abstractmethod
    def _center(self, index: Integers) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _outline(self, index: Integers, points_per_edge: int) -> tuple[Floats, Floats]: ...

    def _area(self, index: Integers) -> Floats:
        return np.full(index.shape, 4 * math.pi / self.cell_count)

    def _locate_block(self, lon: Floats, lat: Floats) -> tuple[Integers]:
        west, east = lon.min(), lon.max()
        if math.isnan(west) or math.isnan(lat.min()):
            raise InputError("A position is NaN or masked, so it lies in no cell. Leave such positions out.")
        if west <= -360 or east >= 360:
            lon = np.fmod(lon, 360)
        if west < 0:
            lon = np.minimum(lon + 360 * (lon < 0), math.nextafter(360, 0))
        return (self._locate(lon, lat),)

    def _checked(self, index: ArrayLike) -> Integers:
        if np.ma.is_masked(index):
            raise InputError("An index is masked, so it is not the index of a cell. Leave such indices out.")
        index = np.asarray(index)
        rule = f"an integer from 0 to {self.cell_count - 1}"
        if index.size and index.dtype.kind not in "iu":
            raise InputError(f"The indices have type {index.dtype}, but each must be {rule}.")
        for extreme in (index.min(), index.max()) if index.size else ():
            if not 0 <= int(extreme) < self.cell_count:
                raise InputError(f"Index {extreme} is out of range: it must be {rule}.")
        return index.astype(np.int64, copy=False)
