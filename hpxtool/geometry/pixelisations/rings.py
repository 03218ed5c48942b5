"""Numbering cells ring by ring, from north to south, and eastwards from longitude 0 within each ring."""

from dataclasses import dataclass

import numpy as np

from hpxtool.geometry.pixelisations.base import Integers


@dataclass(frozen=True)
class Rings:
    """A cap of rings that grow by a fixed step, a belt of equal rings, and the cap's mirror image."""

    cap_rings: int
    first_size: int
    growth: int
    belt_rings: int
    belt_size: int

    @property
    def count(self) -> int:
        return 2 * self.cap_rings + self.belt_rings

    def from_pole(self, ring: Integers) -> Integers:
        """Return the number of rings between each ring and the nearer pole."""
        return np.minimum(ring, self.count - 1 - ring)

    def start(self, ring: Integers) -> Integers:
        """Return the index of each ring's first cell."""
        in_north = np.minimum(ring, self.cap_rings)
        in_belt = np.minimum(ring - in_north, self.belt_rings)
        left_in_south = np.minimum(self.count - ring, self.cap_rings)
        south = self._cap_size - self._cells_in_cap(left_in_south)
        start: Integers = self._cells_in_cap(in_north) + in_belt * self.belt_size + south
        return start

    def split(self, index: Integers) -> tuple[Integers, Integers]:
        """Return the ring of each index, and its position on that ring."""
        belt_end = self._cap_size + self.belt_rings * self.belt_size
        north = index < self._cap_size
        from_end = np.where(north, index, belt_end + self._cap_size - 1 - index)
        in_cap = self._cap_ring(np.minimum(from_end, self._cap_size))
        in_belt = self.cap_rings + (index - self._cap_size) // self.belt_size
        ring = np.where(north, in_cap, np.where(index < belt_end, in_belt, self.count - 1 - in_cap))
        return ring, index - self.start(ring)

    @property
    def _cap_size(self) -> int:
        return self.cap_rings * self.first_size + self.growth * self.cap_rings * (self.cap_rings - 1) // 2

    def _cells_in_cap(self, rings: Integers) -> Integers:
        cells: Integers = rings * (self.growth * rings + (2 * self.first_size - self.growth)) >> 1
        return cells

    def _cap_ring(self, index: Integers) -> Integers:
        lead = self.first_size / self.growth - 0.5
        ring: Integers = (np.sqrt(lead**2 + 2 / self.growth * index) - lead).astype(np.int64)
        # Rounding in the square root can give a neighbouring ring.
        ring -= self._cells_in_cap(ring) > index
        ring += self._cells_in_cap(ring + 1) <= index
        return ring
