"""From an input and the options of `plot` to the scene that it shows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from hpxtool.api.conversion import Conversion
from hpxtool.api.reproject import ordinary_image
from hpxtool.choices import FrameName, check_choice
from hpxtool.errors import InputError, OptionError
from hpxtool.formats.read_options import apply_read_options
from hpxtool.formats.resampled_image import open_resampled
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Window
from hpxtool.model.change_nside import rescaled
from hpxtool.model.converted import ConvertedSource, as_floats
from hpxtool.model.meaning import is_probability, kind_of, meaning_of, stokes_pairs
from hpxtool.model.skymap import ImageLayout, SkyFrame, SkyMap
from hpxtool.plotting.contours import credible_contours
from hpxtool.plotting.default_view import ZOOM_SHARE, area_of_interest, best_view
from hpxtool.plotting.projected import image_scene, projected_scene
from hpxtool.plotting.scenes import Scene, map_scene, plane_label, resampled_scene
from hpxtool.sky.credible import probability_column
from hpxtool.sky.cutouts import LayoutSettings
from hpxtool.sky.discs import Disc, Discs
from hpxtool.sky.frames import Rotation, frame_named

SceneWithNotes = tuple[Scene, list[str]]
"""A scene, and what the user should hear of it."""

_MOST_REGION_PIXELS = 1 << 26  # far more than a picture shows, and still quick to outline
_FINEST_BANDS = 1 << 11
_FOR_FIELDS = ("TAN", "SIN", "STG", "AZP", "SZP", "AIR")
_WIDEST_ZOOM = 60  # degrees of radius
_MARGIN = 1.15


@dataclass(frozen=True)
class PlotSettings:
    framing: LayoutSettings
    projection: str | None
    to_frame: FrameName | None
    percents: list[float]
    facets: bool

    def __post_init__(self) -> None:
        check_choice("--to-frame", self.to_frame, FrameName)
        exact = {"--layout": self.framing.layout, "--facet4": self.framing.facet4, "--facets": self.facets}
        for name in (name for name, value in exact.items() if value and self._is_projected):
            raise OptionError(f"{name} is for the HEALPix layouts, so it does not go with --projection or --to-frame.")
        if self._is_projected and self.framing.center is not None and (self.framing.has_region or self.framing.crop):
            raise OptionError("--center is for the whole sky: a projected field is centred on its region.")

    @property
    def _is_projected(self) -> bool:
        return bool(self.projection or self.to_frame)

    def scene(self, job: Conversion) -> SceneWithNotes:
        request = job.request
        if resampled := open_resampled(job.entry, request):
            self._check_plain(job, "A resampled image has only one layout")
            frame = SkyFrame(request.frame) if request.frame else resampled[0].frame
            return resampled_scene(replace(resampled[0], frame=frame)), []
        if image := ordinary_image(job):
            self._check_plain(job, f"{job.entry.name} is an ordinary image, and is drawn as it is")
            sky = apply_read_options(image[0], request, merges=False)
            return image_scene(sky.columns[0], image[1]), _plane_notes(sky)
        sky = self._read(job)
        draw, notes = self._projected(sky) if self._is_projected else self._laid_out(sky)
        scene, more = draw(sky)
        if self.percents:
            column = probability_column(sky, "--contours")
            contours, about = credible_contours(column, self.percents, Rotation(sky.frame, scene.frame))
            outlined = scene if column is sky.columns[0] else draw(replace(sky, columns=[column]))[0]
            scene, more = replace(scene, contours=contours, probabilities=outlined.tiles), more + about
        return scene, sky.notes + notes + more

    def _check_plain(self, job: Conversion, reason: str) -> None:
        if job.request.nside is not None:
            raise OptionError("--nside is for HEALPix pixels, and this input is an image of others.")
        if self.framing != LayoutSettings() or self._is_projected or self.percents:
            raise OptionError(f"{reason}, so the layout options, regions and contours do not apply. Plot the map.")

    def _read(self, job: Conversion) -> SkyMap:
        """The column to draw, and then any that it needs: its Q or U, or a probability."""
        nside, as_stored = job.request.nside, replace(job, request=replace(job.request, nside=None))
        try:
            job, sky = as_stored, as_stored.read_map(merges=nside is not None, first_planes=True)
        except InputError:
            if nside is None:
                raise
            # Bands of different nside have none of their own.
            job = replace(job, request=replace(job.request, nside=min(nside, _FINEST_BANDS)))
            sky = job.read_map(first_planes=True)
        drawn, others = sky.columns[0], sky.columns[1:]
        needs_partner = self.to_frame is not None and kind_of(drawn) in ("Q", "U")
        needs_probability = bool(self.percents or self.framing.credible) and not is_probability(drawn)
        if job.request.choices and (needs_partner or needs_probability):
            everything = (
                replace(job, request=replace(job.request, choices=())).read_map(merges=True, first_planes=True).columns
            )
            others = [column for column in everything if column.name != drawn.name]
        pairs = stokes_pairs([drawn, *others])[0] if needs_partner else []
        needed = [others[max(pair) - 1] for pair in pairs if 0 in pair]
        needed += [column for column in others if needs_probability and is_probability(column)][:1]
        sky = replace(sky, columns=[drawn, *needed]).noting(*_plane_notes(sky))
        return sky if nside is None else _at_nside(sky, nside)

    def _laid_out(self, sky: SkyMap) -> tuple[Callable[[SkyMap], SceneWithNotes], list[str]]:
        framing, nside, notes = self.framing, sky.nside, []
        if sky.drawing and framing == LayoutSettings():
            panels, fill = _panels_of(sky.drawing), sky.drawing.fill
            return lambda shown: (map_scene(shown, panels, fill), []), []
        disc = framing.disc(sky, sky.frame) if nside > 1 << 13 else None
        while (LayoutSettings(region=disc) if disc else framing).least_pixels(
            nside
        ) > _MOST_REGION_PIXELS and nside % 2 == 0:
            nside //= 2
        coarse = rescaled(sky, nside, "mean", keep_all=True)
        if framing.layout or framing.facet4:
            panel = framing.panel(coarse)
        elif asked := framing.footprint(coarse):
            panel = best_view(nside, asked, may_zoom_out=framing.credible is not None)
        else:
            panel = best_view(nside, area_of_interest(coarse), may_zoom_out=True)
            notes = [] if panel.is_whole else [_zoom_note(sky, "--layout upright")]
        return lambda shown: (map_scene(shown, [panel], framing.fill), []), notes

    def _projected(self, sky: SkyMap) -> tuple[Callable[[SkyMap], SceneWithNotes], list[str]]:
        framing, code, frame = self.framing, self.projection, frame_named(self.to_frame, sky.frame)
        rotation, notes = Rotation.between(sky.frame, frame, sky.name), framing.notes(frame)
        disc = framing.disc(sky, frame)
        if framing.credible is not None and disc:
            disc = _widened(disc)
        elif framing.center is not None:
            disc = (float(framing.center), 0, 180)
        elif disc is None and (framing.crop or code in (None, *_FOR_FIELDS)):
            footprint = framing.footprint(sky) or area_of_interest(sky)
            around = _widened(Discs.around_footprint(footprint).enclosing().to_degrees(rotation)) if footprint else None
            if around and (framing.crop or around[2] <= _WIDEST_ZOOM):
                disc, notes = around, notes + [_zoom_note(sky, "--projection MOL")] * (not framing.crop)
        if code is None and framing.region is None and (disc is None or disc[2] > _WIDEST_ZOOM):
            code, disc = "MOL", disc if framing.center is not None else None
        return lambda shown: projected_scene(shown, code, frame, disc), notes


def _at_nside(sky: SkyMap, nside: int) -> SkyMap:
    """Pixels that are split look as they did, so only their values are changed, and no nside is too large."""
    asked = rescaled(sky, nside, keep_all=True)
    if nside <= sky.nside:
        return asked
    columns = []
    for column in sky.columns:
        if meaning_of(column).rule == "sum":
            column, share = as_floats(column), (sky.nside / nside) ** 2
            source = ConvertedSource(column.source, np.dtype(">f8"), None, partial(np.multiply, share, dtype=float))
            column = replace(column, source=source)
        columns.append(column)
    return replace(sky, columns=columns, notes=asked.notes)


def _widened(disc: Disc) -> Disc:
    return disc[0], disc[1], min(disc[2] * _MARGIN, 180)


def _zoom_note(sky: SkyMap, remedy: str) -> str:
    shown = "the data" if sky.index else f"{ZOOM_SHARE:.0%} of the probability"
    return f"Zoomed in on {shown}. For the whole sky, pass {remedy}."


def _plane_notes(sky: SkyMap) -> list[str]:
    column = sky.columns[0]
    axes = [axis for axis in column.plane.axes if axis.length > 1] if column.plane else []
    if column.plane is None or any(column.plane.index) or not axes:
        return []
    remedy = " ".join(f"--select {axis.name}=INDEX" for axis in axes)
    count = prod(axis.length for axis in axes)
    return [f"Drew the first of {count:,} planes: {plane_label(column)}. For another, pass {remedy}."]


def _panels_of(image: ImageLayout) -> list[Panel]:
    panel = image.panels[0]
    if image.is_whole:
        return image.panels if len(image.panels) in (6, 12) else [panel]
    if panel.chart.doubled and min(panel.window.shape) > 2:
        # Corners are filled anew, and those on the rim lack a neighbour that the map had.
        return [replace(panel, window=Window(panel.window.ys[1:-1], panel.window.xs[1:-1]))]
    return [panel]
