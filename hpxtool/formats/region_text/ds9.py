"""The shapes of a DS9 region file, which `regions` parses, as the calls that make mocpy find their cells."""

import operator
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import regions
from astropy import units
from astropy.coordinates import SkyCoord
from mocpy import MOC

from hpxtool.errors import InputError, as_input_error
from hpxtool.sky.shape_cells import Outline, Shapes, disc_outlines

_MAX_SIDE = 180 * units.deg
_SHAPE_AFTER_SHAPE = re.compile(r"^[^#\n]*\)[ \t,]*[+-]?(circle|ellipse|box|annulus|polygon)", re.I | re.M)


def read_shapes(name: str, text: str) -> Shapes:
    """Return the shapes in the file. Raise InputError if one of them cannot be placed on the sky or has no area."""
    if found := _SHAPE_AFTER_SHAPE.search(text):  # the parser would drop the second without a warning
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(f"Line {line} of {name} has several shapes. Put a semicolon or a new line between them.")
    with (
        as_input_error(lambda error: f"{name} cannot be read as a DS9 region file: {str(error)[:200].rstrip('.')}."),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        parsed = regions.Regions.parse(text, format="ds9")
    # The parser warns of each shape that it leaves out. Its other warnings are about colours, fonts and the like.
    for message in (str(each.message) for each in caught or ()):
        if "frame" in message or "Cannot parse" in message:
            raise InputError(
                f"{name} cannot be read whole: {message[:200].removesuffix(', skipping.')}. Save only circles, "
                "ellipses, boxes, annuli and polygons, in sky coordinates."
            )
    return shapes_of(name, list(parsed))


def shapes_of(name: str, parsed: list[Any]) -> Shapes:
    """Return the union of some shapes of `regions`, without those that are marked as excluded."""
    if not parsed:
        raise InputError(f"{name} has no shapes.")

    outlines: dict[bool, list[Outline]] = {True: [], False: []}
    circles = defaultdict(list)
    for number, shape in enumerate(parsed, 1):
        kind = type(shape).__name__.removesuffix("SkyRegion").removesuffix("PixelRegion").lower()
        owner, is_included = f"Shape {number} of {name} ({kind})", _is_included(shape)
        _check_shape(owner, shape)
        if isinstance(shape, regions.CircleSkyRegion) and _has_plain_frame(shape.center):
            circles[is_included, shape.center.frame.name].append(shape)
        else:
            outlines[is_included].append(_outline(owner, shape))

    # A star mask has thousands of circles, and astropy and mocpy take far longer over them one at a time.
    for (is_included, frame), alike in circles.items():
        lon, lat, radii = np.array(
            [(c.center.data.lon.deg, c.center.data.lat.deg, _degrees(c.radius)) for c in alike]
        ).T
        centres = SkyCoord(lon, lat, unit="deg", frame=frame).icrs
        outlines[is_included] += disc_outlines(centres.ra.deg, centres.dec.deg, radii)
    shapes = Shapes(name, outlines[True], outlines[False])
    has_only_discs = sum(map(len, circles.values())) == len(parsed) and not shapes.excluded
    return shapes if has_only_discs else replace(shapes, aim=shapes.aim / 2)


def _is_included(shape: Any) -> bool:
    # A compound region has the metadata of its first part.
    return isinstance(shape, regions.CompoundSkyRegion) or bool(shape.meta.get("include", True))


def _has_plain_frame(centre: Any) -> bool:
    """Return whether a position is a longitude and a latitude in a frame that its name describes in full."""
    frame = centre.frame
    return hasattr(centre.data, "lon") and all(map(frame.is_frame_attr_default, frame.frame_attributes))


def _check_shape(owner: str, shape: Any) -> None:
    if isinstance(shape, regions.PixelRegion):
        raise InputError(f"{owner} is in image coordinates. Give it in sky coordinates, such as icrs.")
    if not isinstance(shape, regions.SkyRegion):
        raise InputError(f"{owner} is not supported. Give a SkyRegion, such as a CircleSkyRegion.")
    places = [getattr(shape, name).data for name in ("center", "vertices") if hasattr(shape, name)]
    numbers = [getattr(shape, "angle", 0), *(getattr(place, part) for place in places for part in place.components)]
    if not all(np.isfinite(np.asarray(each)).all() for each in numbers):
        raise InputError(f"{owner} has a coordinate or an angle that is not a number.")


def _outline(owner: str, shape: Any) -> Outline:
    if isinstance(shape, regions.CompoundSkyRegion):
        return _compound_outline(owner, shape)
    if isinstance(shape, regions.CircleSkyRegion):
        centre = shape.center.icrs.spherical
        return disc_outlines(*np.array([[centre.lon.deg], [centre.lat.deg], [_degrees(shape.radius)]]))[0]
    if isinstance(shape, regions.PolygonSkyRegion):
        vertices = shape.vertices.icrs
        if len(np.unique([vertices.ra.deg, vertices.dec.deg], axis=1).T) < 3:
            raise InputError(f"{owner} has fewer than three corners, so it has no area.")
        width = _degrees(vertices.separation(vertices[0]).max())
        return Outline(np.array([width / 2]), lambda level: MOC.from_polygon_skycoord(vertices, max_depth=level))
    if isinstance(shape, regions.EllipseSkyRegion | regions.RectangleSkyRegion):
        return _turned_outline(owner, shape, shape.width, shape.height)
    if isinstance(shape, regions.CircleAnnulusSkyRegion):
        if shape.outer_radius >= _MAX_SIDE:
            raise InputError(f"{owner} has a radius of 180 degrees or more.")
        return Outline(np.array([_degrees(shape.outer_radius)]), partial(MOC.from_astropy_regions, shape))
    if isinstance(shape, regions.EllipseAnnulusSkyRegion | regions.RectangleAnnulusSkyRegion):
        outer = _turned_outline(owner, shape, shape.outer_width, shape.outer_height)
        inner = _turned_outline(owner, shape, shape.inner_width, shape.inner_height)
        # Like every other shape, it includes the cells that its inner edge touches, so that nested ones leave no gap.
        return Outline(outer.radii, lambda level: outer.moc(level) - inner.moc(level).contracted())
    raise InputError(f"{owner} has no area. Remove it.")


def _compound_outline(owner: str, shape: Any) -> Outline:
    """Return the union, the intersection or the symmetric difference of two shapes."""
    parts = shape.region1, shape.region2
    for part in parts:
        _check_shape(owner, part)
    outlines = [_outline(owner, part) for part in parts]

    def moc(level: int) -> Any:
        mocs = (outline.moc(level) for outline in outlines)
        first, second = (each if _is_included(part) else ~each for part, each in zip(parts, mocs, strict=True))
        return (first | second) - (first & second) if shape.operator is operator.xor else shape.operator(first, second)

    return Outline(np.concatenate([outline.radii for outline in outlines]), moc)


def _turned_outline(owner: str, shape: Any, width: Any, height: Any) -> Outline:
    """Return an ellipse or a box. Its angle refers to the north of its own frame, and mocpy's to that of ICRS."""
    if max(width, height) >= _MAX_SIDE:
        raise InputError(f"{owner} is 180 degrees wide or more.")
    own_angle = shape.angle + (0 if width < height else 90) * units.deg  # of the long axis, east of north
    centre, along = shape.center.icrs, shape.center.directional_offset_by(own_angle, 1 * units.deg).icrs
    angle = centre.position_angle(along).deg % 180 % 180 * units.deg  # the first remainder may round up to 180
    sizes = {"a": max(width, height) / 2, "b": min(width, height) / 2}
    if isinstance(shape, regions.EllipseSkyRegion | regions.EllipseAnnulusSkyRegion):
        moc = partial(MOC.from_elliptical_cone, centre.ra, centre.dec, pa=angle, **sizes)
    else:
        moc = partial(MOC.from_box, centre.ra, centre.dec, angle=angle, **sizes)
    return Outline(np.array([_degrees(sizes["a"])]), lambda level: moc(max_depth=level))


def _degrees(angle: Any) -> float:
    return float(angle.to_value(units.deg))
