"""The image whose pixel centres are the cell centres of a pixelisation."""

from dataclasses import dataclass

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
