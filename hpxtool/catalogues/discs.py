"""A catalogue as a disc at each position, for `moc --radius`."""

import numpy as np

from hpxtool.catalogues.catalogue import Catalogue, RowCount
from hpxtool.catalogues.files import open_catalogue
from hpxtool.catalogues.position_columns import PositionSpec, angle_unit, degrees_in, unit_in_name
from hpxtool.choices import FrameName
from hpxtool.errors import InputError, OptionError
from hpxtool.model.skymap import SkyFrame
from hpxtool.objects import Angle, CatalogueSource
from hpxtool.sky.frames import Rotation, frame_named
from hpxtool.sky.region_options import parse_angle
from hpxtool.sky.shape_cells import Shapes, disc_outlines

_ICRS = frame_named("icrs", SkyFrame())


def read_discs(
    source: CatalogueSource, spec: PositionSpec, named_frame: FrameName | None, radius: Angle, max_size: int
) -> tuple[Shapes, list[str]]:
    """Return the discs in ICRS, and the notes. `radius` is an angle, or else the name of a column."""
    try:
        fixed = parse_angle(radius, "--radius")
    except OptionError:
        if not isinstance(radius, str):
            raise
        fixed = None
    if fixed is not None and not 0 < fixed <= 180:
        raise OptionError(f"--radius is {radius}, but must be above 0 and up to 180 degrees.")

    with open_catalogue(source, spec, max_size) as table:
        frame = table.frame(named_frame, SkyFrame())
        if frame.name is None:
            table.notes.append(f"{table.name} does not name its frame, so ICRS was assumed. Pass --catalogue-frame.")
        rotation = Rotation.between(frame if frame.name else _ICRS, _ICRS, table.name)
        indices = [table.value_column(str(radius))] if fixed is None else []
        scale = _degrees_per_unit(table, indices[0]) if indices else 1
        count, parts = RowCount(table), [np.empty((3, 0))]
        for positions, values in map(count.known_rows, table.number_batches(indices)):
            radii = np.where(values[0].gaps, np.nan, values[0].numbers) if values else np.full(len(positions), fixed)
            parts.append(np.array([*rotation.of_degrees(*positions.T), radii * scale]))
    (lon, lat, radii), notes = np.hstack(parts), list(count.notes("were left out"))

    if (is_bad := (radii < 0) | (radii > 180)).any():
        raise InputError(f"{table.name} has a radius of {radii[is_bad][0]:g} degrees, but each must be from 0 to 180.")
    if not (has_area := radii > 0).any():
        raise InputError(f"{table.name} has no row with a position and a radius above 0, so there are no discs.")
    if not has_area.all():
        notes.append(f"Rows whose radius is missing or 0 were left out: {(~has_area).sum():,} of {count.rows:,}.")
    return Shapes(table.name, disc_outlines(lon[has_area] % 360, lat[has_area], radii[has_area])), notes


def _degrees_per_unit(table: Catalogue, index: int) -> float:
    """Return the size of the unit that a column declares, or that its name gives, as in `r (arcmin)` or `r_arcmin`."""
    column = table.declared.columns[index]
    unit = (
        column.unit
        or unit_in_name(column.name)
        or angle_unit(column.name.rpartition("_")[2] if "_" in column.name else "")
    )
    if not unit:
        table.notes.append(
            f"{column.name} has no unit, so it was read as degrees. For another, name it '{column.name} (arcmin)'."
        )
        return 1
    if not (degrees := degrees_in(angle_unit(unit) or unit)):
        raise InputError(f"{column.name} in {table.name} has the unit {unit!r}, but a radius must be an angle.")
    return degrees
