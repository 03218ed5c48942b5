"""The image whose pixel centres are the cell centres of a pixelisation."""

from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.projection import Floats

OFF_MAP = -1


@dataclass(frozen=True)
class Lattice:
    """The numbers of an HPX header with `CRVAL = (0, 0)`, `PV2_1 = h` and `PV2_2 = 3`.

    `shape` is (rows, columns), as in numpy. The rest are in the order of the FITS axes.
    """

    h: int
    shape: tuple[int, int]
    crpix: tuple[float, float]
    cdelt: tuple[float, float]
    pc: tuple[tuple[float, float], tuple[float, float]] = ((1.0, 0.0), (0.0, 1.0))


def edge_longitudes(h: int, middle: float, n: int, height: float, *, parity: int, half_width: float) -> Floats:
    """Where a parallel crosses the seams and a row of cells, ascending from 0 to 360.

    Each of the `h` facets, the first centred on longitude `middle`, is 2n units wide at the equator. The
    cells stand at every second unit from its middle, those of `parity`, and reach `half_width` either way.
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
