"""The layout options (`--layout`, `--center`, `--crop` and so on), and the choice of the panel that they describe."""

from dataclasses import dataclass
from typing import get_args

from hpxtool.choices import Center, Facet4, Fill, LayoutName
from hpxtool.errors import InputError, OptionError, emit_notes
from hpxtool.geometry.charts import Chart
from hpxtool.geometry.facets import pixel_count
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.layouts import Panel, named_chart, smallest_panel
from hpxtool.model.skymap import SkyMap
from hpxtool.sky.region_options import RegionSettings


@dataclass(frozen=True)
class LayoutSettings(RegionSettings):
    layout: LayoutName | None = None
    center: Center | None = None
    facet4: Facet4 | None = None
    fill: Fill | None = None
    crop: bool = False

    def __post_init__(self) -> None:
        if self.facet4 and self.layout not in (None, "diagonal"):
            raise OptionError(f"--facet4 applies only to the diagonal layout, and not to the {self.layout} layout.")
        if self.fill and self.layout != "upright":
            raise OptionError(
                "--fill applies only to --layout upright, the one layout that adds points between pixels."
            )
        if self.crop and self.given_options:
            raise OptionError(f"--crop and {self.given_options[0]} each choose the rectangle, so give only one.")
        super().__post_init__()

    def min_pixel_count(self, nside: int) -> int:
        """Return a quick lower limit on the number of pixels in the image."""
        return int(0.9 * pixel_count(nside) * self.sky_fraction)

    def panel(self, sky: SkyMap) -> Panel:
        charts = self.charts(sky.nside)
        footprint = self.footprint(sky)
        return Panel(charts[0], charts[0].window) if footprint is None else smallest_panel(footprint, charts)

    def charts(self, nside: int) -> list[Chart]:
        """Return the charts that the options allow, with the default first."""
        is_open = self.layout is None and self.center is None and self.facet4 is None
        layouts: list[LayoutName] = ["diagonal", "north", "south"] if is_open else [self.layout or "diagonal"]
        centers = get_args(Center) if self.center is None else [int(self.center)]
        return [named_chart(name, nside, center, self.facet4 or "duplicate") for name in layouts for center in centers]

    def footprint(self, sky: SkyMap) -> Footprint | None:
        """Return the pixels that a cut-out must hold, or None for the whole sky."""
        footprint = Footprint(sky.nside)
        if self.given_options:
            self.on_map(sky).add_to_footprint(footprint)
            emit_notes(self.notes(sky.frame))
        elif self.crop:
            for column in sky.columns:
                column.source.add_to_footprint(footprint)
            if not footprint:
                raise InputError(f"{sky.name} has no pixel with data, so there is nothing to crop to.")
        return footprint or None
