"""Checking the layout options, and choosing the panel that they ask for."""

import math
from dataclasses import dataclass
from typing import Any, TypedDict, get_args

from hpxtool.errors import InputError, OptionError
from hpxtool.geometry.charts import Chart
from hpxtool.geometry.facets import pixel_count
from hpxtool.geometry.footprints import Footprint
from hpxtool.geometry.layouts import Panel, named_chart, smallest_panel
from hpxtool.sources.skymap import SkyMap
from hpxtool.vocabulary import Center, Facet4, Fill, LayoutName, check_choice


class FramingOptions(TypedDict, total=False):
    layout: LayoutName | None
    center: Center | None
    facet4: Facet4 | None
    fill: Fill | None
    crop: bool
    region: tuple[float, float, float] | None


@dataclass(frozen=True)
class Framing:
    layout: LayoutName | None = None
    center: Center | None = None
    facet4: Facet4 | None = None
    fill: Fill | None = None
    crop: bool = False
    region: tuple[float, float, float] | None = None

    @classmethod
    def of(cls, options: FramingOptions) -> "Framing":
        given: dict[str, Any] = {key: value for key, value in options.items() if key in cls.__dataclass_fields__}
        return cls(**given)

    def __post_init__(self) -> None:
        for name, choices in (("layout", LayoutName), ("center", Center), ("facet4", Facet4), ("fill", Fill)):
            check_choice(f"--{name}", getattr(self, name), choices)
        if self.facet4 and self.layout not in (None, "diagonal"):
            raise OptionError(f"--facet4 is for the diagonal layout: the {self.layout} layout has no facet to place.")
        if self.fill and self.layout != "upright":
            raise OptionError("--fill is for --layout upright: no other layout adds points to fill.")
        if self.crop and self.region is not None:
            raise OptionError("--crop and --region each choose the rectangle, so give only one.")
        if self.region is not None:
            if len(self.region) != 3 or not all(map(math.isfinite, self.region)):
                raise OptionError(f"--region is {self.region}, but must be three finite numbers.")
            if abs(self.region[1]) > 90 or not 0 < self.region[2] <= 180:
                raise OptionError(
                    "--region needs a latitude from -90 to 90, and a radius above 0 and up to 180 degrees."
                )

    def least_pixels(self, nside: int) -> int:
        """A lower bound on the image's size that takes no time to find, however large that is."""
        if self.region is not None:
            return int(0.9 * pixel_count(nside) * math.sin(math.radians(self.region[2]) / 2) ** 2)
        return 0

    def panel(self, sky: SkyMap) -> Panel:
        charts = self.charts(sky.nside)
        footprint = self.footprint(sky)
        return Panel(charts[0], charts[0].window) if footprint is None else smallest_panel(footprint, charts)

    def charts(self, nside: int) -> list[Chart]:
        """The charts that the options leave open, the default first."""
        is_open = self.layout is None and self.center is None and self.facet4 is None
        layouts: list[LayoutName] = ["diagonal", "north", "south"] if is_open else [self.layout or "diagonal"]
        centers = get_args(Center) if self.center is None else [int(self.center)]
        return [named_chart(name, nside, center, self.facet4 or "duplicate") for name in layouts for center in centers]

    def footprint(self, sky: SkyMap) -> Footprint | None:
        """The pixels that a cut-out must hold, or None for the whole sky."""
        footprint = Footprint(sky.nside)
        if self.region is not None:
            footprint.add_disc(*self.region)
        elif self.crop:
            for column in sky.columns:
                column.source.mark(footprint)
            if not footprint:
                raise InputError(f"{sky.name} has no pixel with data, so there is nothing to crop to.")
        return footprint or None
