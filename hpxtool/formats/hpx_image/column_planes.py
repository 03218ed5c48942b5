"""Grouping the planes of a file's images by the column that they hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from hpxtool.formats.hpx_image.edit_detection import CheckPixelComparison, check_edits
from hpxtool.formats.hpx_image.image_grid import ImageGrid, pieces_to_read
from hpxtool.formats.hpx_image.plane_identity import identify_planes
from hpxtool.geometry.facets import FACETS, Box
from hpxtool.geometry.layouts import Panel, faces
from hpxtool.geometry.ranges import split
from hpxtool.headers.axis_records import AxisCollector
from hpxtool.headers.check_record import CheckRecord
from hpxtool.headers.hpx_wcs import PlacedPanel
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.records import ColumnRecord, read_column_records
from hpxtool.io.long_arrays import LongArray, TranslatedArray
from hpxtool.model.axes import Plane
from hpxtool.model.blanks import UNSEEN, unused_value, values_to_nan
from hpxtool.model.image_source import FacetCopy, ImageSource
from hpxtool.model.skymap import Column, Field, element_name
from hpxtool.types import Array

_FACE_SUFFIX = re.compile(r"_FACE\d+$")


@dataclass(frozen=True)
class ImageHdu:
    """One image of the file."""

    grid: ImageGrid
    name: str
    planes: list[LongArray]


@dataclass(frozen=True)
class ColumnPlanes:
    """The planes that hold one column."""

    record: ColumnRecord
    plane: Plane | None
    as_stored: Field
    """The type, scaling and blank of the image, which may differ from those of the original table column."""
    grid: ImageGrid
    """The grid of the column's first image."""
    views: list[PlacedPanel]
    planes: list[LongArray]
    order: tuple[int, int]
    """The number of the column's first image, and the column's rank within that image."""


def collect_columns(
    images: list[ImageHdu], axes: AxisCollector, *, thorough: bool
) -> tuple[list[ColumnPlanes], set[int], list[str]]:
    """Check each image for edits, and add its planes to `axes`. `thorough` lets the checks read a large part of it.

    Return the columns, the positions in the original map of all columns that the headers record, and the notes.
    """
    columns: list[ColumnPlanes] = []
    positions: set[int] = set()
    notes: list[str] = []
    by_identity: dict[object, list[ColumnPlanes]] = {}
    for image_number, image in enumerate(images):
        grid, planes = image.grid, image.planes
        stored = image_field(grid.keywords, planes[0].dtype, _FACE_SUFFIX.sub("", image.name))
        if planes[0].dtype.kind == "f" and not grid.record.is_by_hpxtool:
            # Another program may have left UNSEEN in the image as a number.
            translate = values_to_nan(planes[0].dtype, [UNSEEN])
            planes = [TranslatedArray(plane, translate) for plane in planes]
        records = read_column_records(grid.keywords, grid.user_cards_by_origin)
        positions.update(record.position for record in records)

        comparison = CheckPixelComparison(grid.written or CheckRecord(grid.axes, (0, 0)), planes, grid.axes[:2], stored)
        found, count = identify_planes(grid, records, stored, comparison), len(grid.views)
        moved = {
            number * grid.face_count + face: at * count + each
            for at, number in enumerate(found.numbers)
            for each, face in enumerate(grid.faces or [0])
        }
        notes += [*grid.notes, found.note, *check_edits(grid, planes, stored, comparison, moved, thorough=thorough)]
        written = grid.written.axes[bool(grid.faces) :] if grid.written else []
        axes.add(grid.keywords, [record.plane for record in found.records if record.plane], written)

        by_face = sorted(range(count), key=grid.faces.__getitem__) if grid.faces else [0]
        for at, record in enumerate(found.records):
            views, own = [grid.views[each] for each in by_face], [planes[at * count + each] for each in by_face]
            record = _with_image_name(record, stored.name) if len(found.records) == 1 else record
            # The planes are either another face of an earlier column, or a new column.
            identity = (record.field.name, record.element, record.position, stored.code, stored.scaling, stored.null)
            panel = views[0].panel
            alike = [] if panel.is_whole else by_identity.setdefault(identity, [])
            if earlier := next((each for each in alike if all(view.panel != panel for view in each.views)), None):
                earlier.views.extend(views)
                earlier.planes.extend(own)
            else:
                plane = found.planes[at] if found.planes else None
                columns.append(ColumnPlanes(record, plane, stored, grid, views, own, (image_number, record.rank)))
                alike.append(columns[-1])
    return columns, positions, notes


def _with_image_name(record: ColumnRecord, name: str) -> ColumnRecord:
    """Give a column the EXTNAME of its image if that was changed, as when a header is copied for a new image."""
    written = element_name(record.field, record.element).upper()
    variable = record.plane.variable.upper() if record.plane else written
    if (
        not record.position
        or name in ("VALUE", "CUBE")
        or any(each.startswith(name.upper()) for each in (written, variable))
    ):
        return record
    if record.field.width > 1 or record.plane:
        return record  # the planes of a variable stay together under the variable's name
    return replace(record, field=replace(record.field, name=name, comment="", record={}))


class PlaneLayout:
    """The positions of the facets in a column's planes."""

    def __init__(self, column_planes: ColumnPlanes) -> None:
        self._planes = column_planes.planes
        grid = replace(column_planes.grid, views=column_planes.views)
        self.panels: list[Panel] = grid.panels
        self._copies = []  # where copies of a facet overlap, the earlier one is used
        for panel, view, plane in zip(self.panels, grid.views, column_planes.planes, strict=True):
            pieces, window = pieces_to_read(panel.chart, is_known=grid.facet4 is not None), view.file_window
            for piece in pieces:
                may_be_absent = grid.facet4 is None and sum(other.facet == piece.facet for other in pieces) > 1
                in_file = replace(piece, placement=piece.placement.then(view.to_file))
                self._copies.append(FacetCopy(in_file, plane, window, may_be_absent))
        self._source = ImageSource(grid.nside, column_planes.planes[0].dtype, None, self._copies)

    @cached_property
    def is_whole(self) -> bool:
        """Whether one panel shows the whole sky, or a full set of faces reaches every corner of every facet."""
        if len(self.panels) not in (6, 12):
            return any(panel.is_whole for panel in self.panels)
        nside = self._source.nside
        shape = faces(len(self.panels), nside)[0].window.shape
        edges = (range(1), range(nside - 1, nside))
        corners = (Box(facet, rows, cols) for facet in FACETS for rows in edges for cols in edges)
        return all(panel.window.shape == shape for panel in self.panels) and all(
            any(copy.piece.facet == corner.facet and copy.covers_all(corner) for copy in self._copies)
            for corner in corners
        )

    def column(self, column_planes: ColumnPlanes, plane: Plane | None) -> Column:
        """Return the map column that reads these planes."""
        record, stored = column_planes.record, column_planes.as_stored
        dtype, null = column_planes.planes[0].dtype, stored.null
        if dtype.kind != "f" and null is None and not self.is_whole:

            def read_values() -> Iterator[Array]:
                return (each.read(part) for each in column_planes.planes for part in split(range(each.size), 1 << 20))

            dtype, null = unused_value(dtype, read_values, stored.scaling)
        source = self._source.in_other_planes(dtype, null, zip(self._planes, column_planes.planes, strict=True))
        return Column(record.field, source, stored.scaling, record.element, column_planes.plane or plane)
