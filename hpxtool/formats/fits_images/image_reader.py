"""Reading the images of a file back as a map."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

from hpxtool.errors import HpxWarning, InputError, warn
from hpxtool.fits.cards import Card
from hpxtool.fits.hdus import FitsFile, Hdu, hdus_to_read, is_empty
from hpxtool.fits.pixels import image_planes
from hpxtool.formats.fits_images.grids import Grid, read_grid
from hpxtool.geometry.facets import FACETS, Box
from hpxtool.geometry.layouts import Panel, faces
from hpxtool.headers.records import MAX_COLUMNS, ColumnRecord, read_column_record
from hpxtool.headers.travel import unpack
from hpxtool.headers.values import image_field
from hpxtool.numerics.ranges import split
from hpxtool.numerics.types import Array
from hpxtool.sources.blanks import UNSEEN, unused_value, values_to_nan
from hpxtool.sources.companions import Companion
from hpxtool.sources.gridded import Copy, ImageSource
from hpxtool.sources.skymap import Column, Drawing, Field, SkyMap
from hpxtool.streams.long_arrays import LongArray, TranslatedArray
from hpxtool.vocabulary import Ordering

_STOKES = {1: "I_STOKES", 2: "Q_STOKES", 3: "U_STOKES", 4: "V_STOKES"}
_FACE_SUFFIX = re.compile(r"_FACE\d+$")


@dataclass(frozen=True)
class Image:
    grid: Grid
    name: str
    planes: list[LongArray]


@dataclass(frozen=True)
class _Layer:
    """The planes that hold one column."""

    record: ColumnRecord
    as_stored: Field
    panels: list[Panel]
    planes: list[LongArray]
    copies: list[Copy]


def read_images(
    file: FitsFile, choice: str | int | None, *, ordering: Ordering | None = None, trust_wcs: bool = False
) -> SkyMap:
    if file.damage and choice is None:
        raise file.damage
    hdus = hdus_to_read(file, choice)
    images: list[Image] = []
    refusals: dict[str, InputError] = {}
    tables = [
        hdu for hdu in file.hdus if _is_companion(hdu, is_ours=any("HPXVER" in each.keywords for each in hdus[:1]))
    ]
    for hdu in (hdu for hdu in hdus if choice is not None or hdu not in tables):
        hdu.check_readable()
        try:
            grid = _grid_of(hdu, trust_wcs)
            if images and (grid.nside, grid.frame.name) != (images[0].grid.nside, images[0].grid.frame.name):
                raise InputError(f"{file.name} has another nside or frame in HDU {hdu.title}. Choose with --hdu.")
        except InputError as error:
            # One of our own images must not be lost. Any other HDU is merely not part of the map.
            if "HPXVER" in hdu.keywords:
                raise
            refusals[hdu.title] = error
            continue
        images.append(Image(grid, hdu.name, list(image_planes(hdu, prod(hdu.axes[:2])))))
    if not images:
        raise next(iter(refusals.values()), InputError(f"{file.name} holds no data."))
    notes = [f"Left out HDU {', '.join(refusals)}: not part of this map."] if refusals else []
    if (missing := images[0].grid.record.companion_count - len(tables)) > 0:
        notes.append(f"{file.name} has lost {missing} of the tables that came with its map, such as bands or GTI.")
    primary = file.hdus[0].keywords
    sky = assemble(images, [] if images[0].grid.keywords is primary else primary.cards, ordering)
    expected, found = images[0].grid.record.column_count or 0, len(sky.columns)
    if choice is None and found < expected:
        message = f"{file.name} was written with {expected} columns but has {found}. It may be cut short."
        warnings.warn(message, HpxWarning, stacklevel=3)
    return replace(sky, companions=list(map(Companion.of, tables))).noting(*notes)


def _is_companion(hdu: Hdu, *, is_ours: bool) -> bool:
    is_table = (hdu.is_binary_table or hdu.is_ascii_table) and "HPXVER" not in hdu.keywords
    return is_table and (is_ours or hdu.name.upper().endswith(("BANDS", "EBOUNDS", "ENERGIES", "GTI")))


def assemble(images: list[Image], primary_cards: list[Card], ordering: Ordering | None) -> SkyMap:
    """`primary_cards` are those of the file's primary header, unless the first image is there."""
    layers: list[_Layer] = []
    for image in images:
        for layer in _layers(image):
            earlier = next((each for each in layers if _is_further_face(each, layer)), None)
            if earlier is None:
                layers.append(layer)
            else:
                earlier.panels.extend(layer.panels)
                earlier.planes.extend(layer.planes)
                earlier.copies.extend(layer.copies)
    if all(image.grid.record.is_ours for image in images):
        layers.sort(key=lambda layer: layer.record.position)
    grid = images[0].grid
    is_whole = all(_is_whole(layer) for layer in layers)
    primary, table = grid.user_cards(primary_cards)
    notes = list(dict.fromkeys(note for image in images for note in image.grid.notes))
    if not (ordering or grid.ordering):
        notes.append("The image does not say how its map was ordered, so the default is ring.")
    return SkyMap(
        grid.keywords.owner,
        grid.form if len(layers[0].panels) == len(grid.views) else f"{len(layers[0].panels)} faces in extensions",
        grid.nside,
        ordering or grid.ordering or "ring",
        grid.frame,
        [_column(layer, grid.nside) for layer in layers],
        grid.record.index or (None if is_whole else Field("PIXEL", "K")),
        grid.record.bad_data,
        primary,
        table,
        notes,
        further_tables=_further_tables(layers, grid, primary_cards),
        lists_blanks=grid.record.index is not None,
        drawing=Drawing(layers[0].panels, is_whole, grid.record.fill),
    )


def _further_tables(layers: list[_Layer], grid: Grid, primary_cards: list[Card]) -> dict[str, list[Card]]:
    numbers = {layer.record.field.extension: layer.record.further_table for layer in layers}
    numbers.pop("", None)
    luggage = unpack(primary_cards) | unpack(grid.keywords.cards) if numbers else {}
    return {name: luggage.get(f"FURTHER {number}", []) for name, number in numbers.items()}


def _grid_of(hdu: Hdu, trust_wcs: bool) -> Grid:
    if not hdu.is_image or len(hdu.axes) < 2 or is_empty(hdu):
        found = "a table" if not hdu.is_image else "no data" if is_empty(hdu) else "a 1-D array"
        advice = " If it is a HEALPix map, `hpxtool grid` makes one of it." if not is_empty(hdu) else ""
        raise InputError(f"{hdu.owner} holds {found} in HDU {hdu.title}, not an image.{advice}")
    if prod(hdu.axes[2:]) > 12 * MAX_COLUMNS:
        raise InputError(f"{hdu.owner} has more than {MAX_COLUMNS} planes, which is the limit.")
    return read_grid(hdu.keywords, hdu.axes, trust_wcs=trust_wcs)


def _layers(image: Image) -> list[_Layer]:
    grid, planes = image.grid, image.planes
    as_stored = image_field(grid.keywords, planes[0].dtype, _FACE_SUFFIX.sub("", image.name))
    if planes[0].dtype.kind == "f" and not grid.record.is_ours:
        # Another program may have left UNSEEN in the image as a number.
        planes = [TranslatedArray(plane, values_to_nan(plane.dtype, [UNSEEN])) for plane in planes]
    layers = []
    for number, record in enumerate(_records(grid, as_stored, len(planes) // len(grid.views))):
        own = planes[number * len(grid.views) :][: len(grid.views)]
        copies = [copy for view, plane in zip(grid.views, own, strict=True) for copy in grid.copies(view, plane)]
        layers.append(_Layer(record, as_stored, grid.panels, own, copies))
    return layers


def _records(grid: Grid, as_stored: Field, count: int) -> list[ColumnRecord]:
    keywords = grid.keywords
    luggage = unpack(keywords.cards)
    records = [read_column_record(keywords, number, luggage[f"COLUMN {number}"]) for number in range(1, count + 2)]
    # If planes were added or removed, the records no longer say which is which.
    if all(records[:count]) and records[count] is None:
        return [
            replace(record, field=replace(record.field, unit=as_stored.unit or record.field.unit))
            for record in records
            if record
        ]
    axis = 3 if len(grid.views) == 1 else 4
    if keywords.word(f"CTYPE{axis}") == "STOKES":
        first, step, reference = (keywords.real(f"{stem}{axis}", 1) for stem in ("CRVAL", "CDELT", "CRPIX"))
        names = [_STOKES.get(round(first + step * (plane + 1 - reference))) for plane in range(count)]
        if all(names):
            return [ColumnRecord(replace(as_stored, name=str(name)), 0, 0) for name in names]
    field = replace(as_stored, width=count)
    return [ColumnRecord(field, element, 0) for element in range(count)]


def _is_further_face(earlier: _Layer, layer: _Layer) -> bool:
    def identity(each: _Layer) -> tuple[object, ...]:
        stored = each.as_stored
        return (
            each.record.field.name,
            each.record.element,
            each.record.position,
            stored.code,
            stored.scaling,
            stored.null,
        )

    return (
        identity(earlier) == identity(layer) and layer.panels[0] not in earlier.panels and not layer.panels[0].is_whole
    )


def _is_whole(layer: _Layer) -> bool:
    """Whether one panel shows the whole sky, or a full set of faces reaches every corner of every facet."""
    if len(layer.panels) not in (6, 12):
        return any(panel.is_whole for panel in layer.panels)
    nside = layer.panels[0].chart.nside
    shape = faces(len(layer.panels), nside)[0].window.shape
    edges = (range(1), range(nside - 1, nside))
    corners = (Box(facet, rows, cols) for facet in FACETS for rows in edges for cols in edges)
    return all(panel.window.shape == shape for panel in layer.panels) and all(
        any(copy.piece.facet == corner.facet and copy.covers_all(corner) for copy in layer.copies) for corner in corners
    )


def _column(layer: _Layer, nside: int) -> Column:
    stored = layer.as_stored
    dtype, null = layer.planes[0].dtype, stored.null
    if dtype.kind != "f" and null is None and not _is_whole(layer):

        def samples() -> Iterator[Array]:
            return (plane.read(part) for plane in layer.planes for part in split(range(plane.size), 1 << 20))

        dtype, null = unused_value(dtype, samples, stored.scaling)
    source = ImageSource(nside, dtype, null, layer.copies)
    return Column(layer.record.field, source, stored.scaling, layer.record.element)


def warn_of_disagreements(sky: SkyMap) -> None:
    for column in sky.columns:
        if isinstance(column.source, ImageSource) and (count := column.source.count_disagreements()):
            warn(
                f"{count} pixel{'s' * (count > 1)} of {column.name} had copies that disagree. The copy at the true "
                "sky position was kept or, of two such, the one further left or in the earlier face."
            )
