"""Reading the catalogues of `plot --points` and the masks of `plot --outline`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpxtool.api.conversion import Conversion
from hpxtool.api.positions import position_spec
from hpxtool.catalogues.catalogue import RowCount
from hpxtool.catalogues.files import open_catalogue
from hpxtool.errors import InputError
from hpxtool.formats.masked_input import open_mask
from hpxtool.formats.read_options import MaskName
from hpxtool.geometry.facets import pixel_size
from hpxtool.io.input import is_stdin
from hpxtool.io.suffixes import stem_of
from hpxtool.io.urls import base_name
from hpxtool.limits import MAX_NSIDE
from hpxtool.model.skymap import SkyMap
from hpxtool.objects import CatalogueSource, is_path
from hpxtool.plotting.overlays import outline_overlay, points_overlay, resolution
from hpxtool.plotting.scene_builder import SceneWithNotes
from hpxtool.plotting.scenes import Scene
from hpxtool.shared_options import CatalogueOptions
from hpxtool.sky.frames import Rotation
from hpxtool.sky.mask_file import MaskFile

_SHAPE_PIXEL_SIDE = 8  # in pixels of the picture. The reader of a region file divides such a pixel further.


def with_overlays(
    job: Conversion,
    scene: Scene,
    sky: SkyMap,
    catalogues: Sequence[CatalogueSource],
    masks: Sequence[MaskName],
    options: CatalogueOptions,
) -> SceneWithNotes:
    """Return the scene of `sky` with markers and outlines. An input that names no frame is in the frame of `sky`."""
    if scene.has_offsets:
        raise InputError(
            f"{sky.name} is drawn in offsets from the centre of a stack, which have no place on the sky, so "
            f"{'--points' if catalogues else '--outline'} cannot be used."
        )
    overlays, max_size = [], job.output.max_size
    notes: list[str] = []
    for number, source in enumerate(catalogues, 1):
        with open_catalogue(source, position_spec(options), max_size) as table:
            frame = table.frame(options.get("catalogue_frame"), sky.frame).geodetic
            rotation, count = Rotation.between(frame, scene.frame, sky.name), RowCount(table)
            batches = (count.known_rows(batch).positions for batch in table.number_batches([]))
            overlays.append(points_overlay(scene, _legend_name(source) or f"points {number}", rotation, batches))
        notes += count.notes(f"in {table.name} were left out")
        if count.with_position and not overlays[-1].positions.size:
            notes.append(f"No position of {table.name} lies in the picture.")

    # The shapes of a region file get cells that suit the picture, and not the map.
    shape_nside = min(max(int(pixel_size(1) / resolution(scene) / _SHAPE_PIXEL_SIDE), 1), MAX_NSIDE)
    for number, name in enumerate(masks, 1):
        mask = open_mask(name, job.read_options, sky, job.stack, max_size, whole=False, shape_nside=shape_nside)
        file = MaskFile(mask, sky, bool(job.read_options.selection))
        pixels = file.region(file.plane_for(sky.columns[0]) if sky.columns else 0).mask
        frame = mask.frame if mask.frame.name and sky.frame.name else sky.frame
        overlay = outline_overlay(scene, mask.name, Rotation.between(frame, scene.frame, mask.name), pixels)
        legend_name = " ".join([_legend_name(name.source) or f"outline {number}", *name.columns])
        overlays.append(replace(overlay, name=legend_name))
        notes += file.notes
        if not overlay.positions.size:
            notes.append(f"No edge of {mask.name} lies in the picture.")
    return replace(scene, overlays=overlays), notes


def _legend_name(source: Any) -> str:
    return stem_of(base_name(source)) if is_path(source) and not is_stdin(source) else ""
