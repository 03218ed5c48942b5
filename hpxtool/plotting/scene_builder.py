"""Choosing the view of a map for the options of `plot`, and building its scene."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from hpxtool.choices import FrameName
from hpxtool.errors import OptionError
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.layouts import Panel
from hpxtool.geometry.placement import Window
from hpxtool.model.skymap import ImageLayout, SkyMap
from hpxtool.plotting.contours import credible_contours
from hpxtool.plotting.default_view import (
    ZOOM_FRACTION,
    area_of_interest,
    best_view,
    is_split_by_gaps,
    shows_probability,
)
from hpxtool.plotting.projected import projected_scene, regridded_scene
from hpxtool.plotting.scenes import Scene, map_scene
from hpxtool.plotting.wcs_axes import WcsView
from hpxtool.reprojection.output_grids import ZENITHAL
from hpxtool.sky.credible import probability_column
from hpxtool.sky.cutouts import LayoutSettings
from hpxtool.sky.discs import Disc, Discs
from hpxtool.sky.frames import Rotation, frame_named
from hpxtool.steps.nside import averaged

SceneWithNotes = tuple[Scene, list[str]]
"""A scene, and the notes about it for the user."""
_Drawer = Callable[[SkyMap], SceneWithNotes]

_MAX_REGION_PIXELS = 1 << 26  # far more than a picture shows, and still quick to outline
# These are degrees of radius.
_WIDEST_ZOOM = 60
_WIDEST_ZENITHAL = {"ZEA": 180, "ARC": 180, "ZPN": 180, "STG": 140, "AIR": 140}
_ALMOST_HEMISPHERE = 80
_WIDEST_DISC = 120
_MARGIN = 1.15


@dataclass(frozen=True)
class PlotSettings:
    layout_settings: LayoutSettings
    projection: str | None
    to_frame: FrameName | None
    percents: list[float]
    facets: bool
    view: WcsView | None = None
    """What the user's WCSAxes shows."""

    def __post_init__(self) -> None:
        settings = self.layout_settings
        if self.view:
            views = {
                "--projection": self.projection,
                "--to-frame": self.to_frame,
                "--layout": settings.layout,
                "--facet4": settings.facet4,
                "--facets": self.facets,
                "--center": settings.center is not None,
                "--crop": settings.crop,
            }
            if given := [name for name, value in views.items() if value] + settings.given_options:
                raise OptionError(
                    "ax is a WCSAxes, which has its own projection, frame and field, so it cannot be used with "
                    f"{given[0]}. Leave that out, or pass ordinary axes."
                )
        if not self.is_projected:
            return
        exact = {"--layout": settings.layout, "--facet4": settings.facet4, "--facets": self.facets}
        if name := next((name for name, value in exact.items() if value), None):
            raise OptionError(
                f"{name} applies only to the HEALPix layouts, so it cannot be used with --projection or --to-frame."
            )
        if settings.center is not None and (settings.given_options or settings.crop):
            raise OptionError("--center is for the whole sky: a projected field is centred on its region.")

    @property
    def is_projected(self) -> bool:
        return bool(self.projection or self.to_frame)

    @property
    def may_rotate(self) -> bool:
        return bool(self.to_frame or self.view)

    def scene(self, sky: SkyMap) -> SceneWithNotes:
        """Return the scene of a map's first column. A second column is its Q or U."""
        draw, notes = self._drawer(sky)
        scene, scene_notes = draw(sky)
        if not self.percents:
            return scene, notes + scene_notes
        column = probability_column(sky, "--contours")
        contours, contour_notes = credible_contours(column, self.percents, Rotation(sky.frame, scene.frame))
        probability = scene if column.source is sky.columns[0].source else draw(replace(sky, columns=[column]))[0]
        return replace(scene, contours=contours, probabilities=probability.panels), notes + scene_notes + contour_notes

    def _drawer(self, sky: SkyMap) -> tuple[_Drawer, list[str]]:
        if view := self.view:
            return lambda shown: (view.placed(regridded_scene(shown, view.grid)), []), []
        return self._projection_drawer(sky) if self.is_projected else self._layout_drawer(sky)

    def _layout_drawer(self, sky: SkyMap) -> tuple[_Drawer, list[str]]:
        layout_settings, nside, notes = self.layout_settings, sky.nside, []
        image = sky.image_layout
        if image and (image.is_whole or len(image.panels) == 1) and layout_settings == LayoutSettings():
            panels, fill = _panels_of(image), image.fill
            return lambda shown: (map_scene(shown, panels, fill), []), []
        disc = layout_settings.disc(sky, sky.frame) if nside > 1 << 13 else None
        region = LayoutSettings(region=disc) if disc else layout_settings
        while region.min_pixel_count(nside) > _MAX_REGION_PIXELS and nside % 2 == 0:
            nside //= 2
        coarse = averaged(sky, nside)
        if layout_settings.layout or layout_settings.facet4:
            panel = layout_settings.panel(coarse)
        elif asked := layout_settings.footprint(coarse):
            panel = best_view(nside, asked, may_zoom_out=layout_settings.credible is not None)
        else:
            interest = area_of_interest(coarse)
            panel = best_view(nside, interest, may_zoom_out=True)
            if interest and sky.is_partial and is_split_by_gaps(interest, panel) and not self.facets:
                return self._gapless_drawer(sky, interest)
            notes = [] if panel.is_whole else [_zoom_note(sky, "--layout upright")]
        return lambda shown: (map_scene(shown, [panel], layout_settings.fill), []), notes

    def _gapless_drawer(self, sky: SkyMap, footprint: Footprint) -> tuple[_Drawer, list[str]]:
        """Return a function that draws a footprint in an equal-area projection without gaps, and any notes."""
        frame = sky.frame.geodetic
        disc = _widened(Discs.around_footprint(footprint).enclosing().to_degrees(Rotation(sky.frame, frame)))
        if disc[2] > _WIDEST_DISC:
            return lambda shown: projected_scene(shown, "MOL", frame, None), []
        return lambda shown: projected_scene(shown, "ZEA", frame, disc), [_zoom_note(sky, "--projection MOL")]

    def _projection_drawer(self, sky: SkyMap) -> tuple[_Drawer, list[str]]:
        layout_settings, code = self.layout_settings, self.projection
        frame = frame_named(self.to_frame, sky.frame).geodetic
        rotation, notes = Rotation.between(sky.frame, frame, sky.name), layout_settings.notes(frame)
        disc = layout_settings.disc(sky, frame)
        if layout_settings.credible is not None and disc:
            disc = _widened(disc)
        elif layout_settings.center is not None:
            disc = (float(layout_settings.center), 0, 180)
        elif disc is None and (layout_settings.crop or code in (None, *ZENITHAL)):
            footprint = layout_settings.footprint(sky) or area_of_interest(sky, must_zoom=code is not None)
            around = _widened(Discs.around_footprint(footprint).enclosing().to_degrees(rotation)) if footprint else None
            # Data all over the sky have no centre, but a probability has.
            widest = _WIDEST_ZOOM if code is None else _WIDEST_ZENITHAL.get(code, _ALMOST_HEMISPHERE)
            if around and (layout_settings.crop or around[2] < widest or (widest == 180 and shows_probability(sky))):
                disc = around
                if not layout_settings.crop and disc[2] < 180:
                    notes.append(_zoom_note(sky, "--projection MOL"))
        if code is None and layout_settings.region is None and (disc is None or disc[2] > _WIDEST_ZOOM):
            code, disc = "MOL", disc if layout_settings.center is not None else None
        return lambda shown: projected_scene(shown, code, frame, disc, layout_settings.box_region(sky, frame)), notes


def _widened(disc: Disc) -> Disc:
    return disc[0], disc[1], min(disc[2] * _MARGIN, 180)


def _zoom_note(sky: SkyMap, remedy: str) -> str:
    shown = f"{ZOOM_FRACTION:.0%} of the probability" if shows_probability(sky) else "the data"
    return f"Zoomed in on {shown}. For the whole sky, pass {remedy}."


def _panels_of(image: ImageLayout) -> list[Panel]:
    panel = image.panels[0]
    if image.is_whole:
        return image.panels if len(image.panels) in (6, 12) else [panel]
    if panel.chart.doubled and min(panel.window.shape) > 2:
        # The corner points are filled again, and those on the border lack a neighbour that the full map had.
        return [replace(panel, window=Window(panel.window.ys[1:-1], panel.window.xs[1:-1]))]
    return [panel]
