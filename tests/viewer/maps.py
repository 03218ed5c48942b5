"""A climate file whose every value says where it comes from."""

import netCDF4
import numpy as np

NSIDE = 8
PIXELS = 12 * NSIDE**2
LEVELS = [850, 500, 200]


def air(day, level):
    return np.arange(PIXELS) + 1000 * level + 10_000 * day


def write_climate(path, days=range(5), empty_day=None):
    """`air` has a time and a level, `rain` a time, and `height` neither. Day 0 is 2020-01-01."""
    with netCDF4.Dataset(path, "w") as file:
        for name, length in {"time": len(days), "level": len(LEVELS), "cell": PIXELS}.items():
            file.createDimension(name, length)

        def add(name, dimensions, values, **attributes):
            variable = file.createVariable(name, "f8", dimensions)
            variable.setncatts(attributes | ({"grid_mapping": "crs"} if "cell" in dimensions else {}))
            variable[...] = values

        add("crs", (), 0, grid_mapping_name="healpix", healpix_nside=NSIDE, healpix_order="ring")
        add("time", ("time",), list(days), units="days since 2020-01-01")
        add("level", ("level",), LEVELS, units="hPa")
        values = np.array([[air(day, level) for level in range(len(LEVELS))] for day in days], float)
        values[np.array(days) == empty_day] = np.nan
        add("air", ("time", "level", "cell"), values, units="K")
        add("rain", ("time", "cell"), [(np.arange(PIXELS) + day) % 3 for day in days], units="mm")
        add("height", ("cell",), -np.arange(PIXELS), units="m")
    return path
