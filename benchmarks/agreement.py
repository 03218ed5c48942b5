"""Measures of how far two programs' outputs differ. A blank in only one of them is an infinite difference."""

import numpy as np
from astropy.io import fits

_ROWS = 1024


def differences(ours, theirs):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    if ours.shape != theirs.shape:
        return np.array([np.inf])
    return np.where(np.isnan(ours) & np.isnan(theirs), 0, np.nan_to_num(np.abs(ours - theirs), nan=np.inf)).ravel()


def of_images(ours, theirs, *, percent=100, border=0):
    """Return the difference that `percent` of the pixels of two FITS images stay within."""
    first, second = (fits.getdata(path) for path in (ours, theirs))
    if first.shape != second.shape:
        return np.inf
    first, second = (image[border : len(image) - border, border : image.shape[1] - border] for image in (first, second))
    if percent < 100:
        return _percentile(differences(first, second), percent)
    return max(differences(first[at : at + _ROWS], second[at : at + _ROWS]).max() for at in range(0, len(first), _ROWS))


def of_planes(ours, theirs, *, percent=100, where_both_have_data=False):
    """Return the same for `tas` in two netCDF files, on ten of its planes."""
    import netCDF4

    with netCDF4.Dataset(ours) as first, netCDF4.Dataset(theirs) as second:
        planes = np.linspace(0, len(first["tas"]) - 1, 10).astype(int)
        found = differences(*(each["tas"][planes].filled(np.nan) for each in (first, second)))
    return _percentile(found[np.isfinite(found)] if where_both_have_data else found, percent)


def of_maps(first, second):
    """Return the largest difference between the first columns of two FITS tables."""
    columns = [fits.getdata(path).field(0) for path in (first, second)]
    parts = (np.array_split(column, 48) for column in columns)
    return max(differences(ours.ravel(), theirs.ravel()).max() for ours, theirs in zip(*parts, strict=True))


def _percentile(values, percent):
    return float(np.percentile(values, percent, method="lower"))
