"""The planes of images, gathered into one layer for each column."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from hpxtool.formats.hpx_image.edit_detection import CheckPixelComparison, check_edits
from hpxtool.formats.hpx_image.image_grid import ImageGrid
from hpxtool.formats.hpx_image.plane_identity import PlaneIdentities, identify_planes
from hpxtool.geometry.facets import FACETS, Box
from hpxtool.geometry.layouts import Panel, faces
from hpxtool.geometry.ranges import split
from hpxtool.headers.axis_records import AxisGatherer
from hpxtool.headers.check_record import CheckRecord
from hpxtool.headers.hpx_wcs import RecognisedPanel
from hpxtool.headers.image_cards import image_field
from hpxtool.headers.records import ColumnRecord, read_column_records
from hpxtool.io.long_arrays import LongArray, TranslatedArray
from hpxtool.model.blanks import UNSEEN, unused_value, values_to_nan
from hpxtool.model.image_source import ImageSource
from hpxtool.model.skymap import Column, Field, Plane, element_name
from hpxtool.types import Array

_FACE_SUFFIX = re.compile(r"_FACE\d+$")


@dataclass(frozen=True)
class ImageHdu:
    grid: ImageGrid
    name: str
    planes: list[LongArray]


@dataclass(frozen=True)
class ColumnPlanes:
    """The planes that hold one column."""

    record: ColumnRecord
    plane: Plane | None
    as_stored: Field
    grid: ImageGrid
    """That of its first image."""
    views: list[RecognisedPanel]
    planes: list[LongArray]
    order: tuple[int, int]
    """The number of its first image, and its rank there."""


@dataclass
class ColumnCollector:
    """It checks each image that is added."""

    axes: AxisGatherer
    closely: bool
    """Whether the checks may read much."""
    layers: list[ColumnPlanes] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    positions: set[int] = field(default_factory=set)
    """Those of the columns that the images were written with."""
    _by_identity: dict[object, list[ColumnPlanes]] = field(default_factory=dict)
    _patterns: dict[object, "PlaneLayout"] = field(default_factory=dict)

    def add(self, image: ImageHdu, number: int) -> None:
        grid, planes = image.grid, image.planes
        stored = image_field(grid.keywords, planes[0].dtype, _FACE_SUFFIX.sub("", image.name))
        if planes[0].dtype.kind == "f" and not grid.record.is_ours:
            # Another program may have left UNSEEN in the image as a number.
            translate = values_to_nan(planes[0].dtype, [UNSEEN])
            planes = [TranslatedArray(plane, translate) for plane in planes]
        found = self._identified(grid, planes, stored)
        written = grid.written.axes[bool(grid.faces) :] if grid.written else []
        self.axes.add(grid.keywords, [record.place for record in found.records if record.place], written)
        count = len(grid.views)
        by_face = sorted(range(count), key=grid.faces.__getitem__) if grid.faces else [0]
        for at, record in enumerate(found.records):
            views, own = [grid.views[each] for each in by_face], [planes[at * count + each] for each in by_face]
            plane = found.planes[at] if found.planes else None
            record = _renamed(record, stored.name) if len(found.records) == 1 else record
            self._keep(ColumnPlanes(record, plane, stored, grid, views, own, (number, record.rank)))

    def pattern(self, layer: ColumnPlanes) -> "PlaneLayout":
        key = (layer.grid.facet4, *layer.views)
        if key not in self._patterns:
            self._patterns[key] = PlaneLayout(layer)
        return self._patterns[key]

    def _identified(self, grid: ImageGrid, planes: list[LongArray], stored: Field) -> PlaneIdentities:
        records = read_column_records(grid.keywords, grid.luggage)
        testimony = CheckPixelComparison(grid.written or CheckRecord(grid.axes, (0, 0)), planes, grid.axes[:2], stored)
        found = identify_planes(grid, records, stored, testimony)
        moved = {
            number * grid.face_count + face: at * len(grid.views) + each
            for at, number in enumerate(found.numbers)
            for each, face in enumerate(grid.faces or [0])
        }
        self.notes += [
            *grid.notes,
            found.note,
            *check_edits(grid, planes, stored, testimony, moved, closely=self.closely),
        ]
        self.positions.update(record.position for record in records)
        return found

    def _keep(self, layer: ColumnPlanes) -> None:
        """As a column of its own, or as a further face of one."""
        record, stored, panel = layer.record, layer.as_stored, layer.views[0].panel
        identity = (record.field.name, record.element, record.position, stored.code, stored.scaling, stored.null)
        alike = [] if panel.is_whole else self._by_identity.setdefault(identity, [])
        if earlier := next((each for each in alike if all(view.panel != panel for view in each.views)), None):
            earlier.views.extend(layer.views)
            earlier.planes.extend(layer.planes)
        else:
            alike.append(layer)
            self.layers.append(layer)


def _renamed(record: ColumnRecord, name: str) -> ColumnRecord:
    """An image that was given another EXTNAME is another column, as when a header was copied for a new one."""
    written = element_name(record.field, record.element).upper()
    variable = record.place.variable.upper() if record.place else written
    if (
        not record.position
        or name in ("VALUE", "CUBE")
        or any(each.startswith(name.upper()) for each in (written, variable))
    ):
        return record
    if record.field.width > 1 or record.place:
        return record  # the planes of a variable stay together, under its name
    return replace(record, field=replace(record.field, name=name, comment="", kind=None))


class PlaneLayout:
    """How a layer lies in its planes. It is worked out once for all that lie alike."""

    def __init__(self, layer: ColumnPlanes) -> None:
        self._planes = layer.planes
        grid = replace(layer.grid, views=layer.views)
        self.panels: list[Panel] = grid.panels
        pairs = zip(layer.views, layer.planes, strict=True)
        self._copies = [copy for view, plane in pairs for copy in grid.copies(view, plane)]
        self._source = ImageSource(grid.nside, layer.planes[0].dtype, None, self._copies)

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

    def column(self, layer: ColumnPlanes, plane: Plane | None) -> Column:
        stored = layer.as_stored
        dtype, null = layer.planes[0].dtype, stored.null
        if dtype.kind != "f" and null is None and not self.is_whole:

            def samples() -> Iterator[Array]:
                return (each.read(part) for each in layer.planes for part in split(range(each.size), 1 << 20))

            dtype, null = unused_value(dtype, samples, stored.scaling)
        source = self._source.twin(dtype, null, zip(self._planes, layer.planes, strict=True))
        return Column(layer.record.field, source, stored.scaling, layer.record.element, layer.plane or plane)
