"""The eight ways in which a facet can lie in an array, each named for its corner at `[0, 0]` and its sense."""

from dataclasses import dataclass

from hpxtool.geometry.facets import Box
from hpxtool.numerics.types import Array
from hpxtool.vocabulary import Orientation

DEFAULT_ORIENTATION: Orientation = "west-cw"


@dataclass(frozen=True)
class Turn:
    """What makes a face of a facet's `[row, col]`: first the flips, then the swap. It acts on the last two axes."""

    row_step: int
    col_step: int
    swaps: bool

    def apply(self, facets: Array) -> Array:
        flipped = facets[..., :: self.row_step, :: self.col_step]
        return flipped.swapaxes(-1, -2) if self.swaps else flipped

    def undo(self, faces: Array) -> Array:
        return (faces.swapaxes(-1, -2) if self.swaps else faces)[..., :: self.row_step, :: self.col_step]

    def spans_of(self, nside: int, box: Box) -> tuple[range, range]:
        """Where `box` lies in its face."""
        rows, cols = self._flipped(nside, box.rows, box.cols)
        return (cols, rows) if self.swaps else (rows, cols)

    def box_at(self, nside: int, facet: int, ys: range, xs: range) -> Box:
        return Box(facet, *self._flipped(nside, *((xs, ys) if self.swaps else (ys, xs))))

    def _flipped(self, nside: int, rows: range, cols: range) -> tuple[range, range]:
        def flipped(span: range, step: int) -> range:
            return span if step == 1 else range(nside - span.stop, nside - span.start)

        return flipped(rows, self.row_step), flipped(cols, self.col_step)


# Beside each is where the face has HEALPix (x, y), with M = N-1.
TURNS: dict[Orientation, Turn] = {
    "west-cw": Turn(1, 1, swaps=False),  # [y, M-x]
    "west-ccw": Turn(-1, -1, swaps=True),  # [x, M-y]
    "north-cw": Turn(-1, 1, swaps=True),  # [M-x, M-y]
    "north-ccw": Turn(-1, 1, swaps=False),  # [M-y, M-x]
    "east-cw": Turn(-1, -1, swaps=False),  # [M-y, x]
    "east-ccw": Turn(1, 1, swaps=True),  # [M-x, y]
    "south-cw": Turn(1, -1, swaps=True),  # [x, y]
    "south-ccw": Turn(1, -1, swaps=False),  # [y, x]
}


def proper_name(orientation: Orientation | None) -> Orientation:
    return "north-cw" if orientation == "dlwp" else orientation or DEFAULT_ORIENTATION
