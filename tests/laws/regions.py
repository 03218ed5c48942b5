"""Random masks and regions of every kind, each with the pixels that it keeps according to healpy, astropy and mocpy."""

import healpy
import numpy as np
from mocpy import MOC

from tests.laws import model
from tests.reprojection.skies import centres, moved
from tests.support import fits_column, write_map

_FRAMES = {"icrs": "equatorial", "galactic": "galactic"}


def random_masks(folder, nside, planes=0):
    """Return the options for some masks, and the pixels that they keep. A mask may have the map's `planes` too."""
    random = folder.random
    kept, excluded = ([_mask(folder, nside, planes) for _ in range(folder.pick(n))] for n in ((0, 1, 1, 2), (0, 0, 1)))
    is_inverted = bool(kept) and random.random() < 0.3
    is_kept = np.ones((planes or 1, 12 * nside**2), bool)
    for _, pixels in kept:
        is_kept &= pixels
    is_kept ^= is_inverted
    for _, pixels in excluded:
        is_kept &= ~pixels
    if is_kept.mean(axis=1).min() < 0.25:
        return random_masks(folder, nside, planes)
    options = {"mask": [name for name, _ in kept], "exclude": [name for name, _ in excluded]}
    return options | {"invert_mask": is_inverted}, is_kept


def random_region(folder, nside):
    """Return the options for a box or a disc in some frame, and the pixels that it keeps."""
    frame = folder.pick(("equatorial", "galactic"))
    lon, lat = moved(*centres(nside, nest=True), "equatorial", frame)
    if folder.random.random() < 0.5:
        return {"box": (340.1, 250.1, -35, 90), "region_frame": frame}, ((lon - 340.1) % 360 < 270) & (lat > -35)
    disc = _disc(folder.random)
    return {"region": disc, "region_frame": frame}, _is_in_disc(lon, lat, disc)


def _mask(folder, nside, planes):
    kind = folder.pick(("plain", "plain", "text", "column", "galactic", "shapes", *(["planes"] * 2 if planes else [])))
    own_nside = folder.pick((2, 4, 8))
    mask = folder.random.random((planes if kind == "planes" else 2, 12 * own_nside**2)) < 0.7
    if kind == "plain":
        return folder.write_mask(mask[0]), model.mask_at_nside(mask[0], nside)
    if kind == "text":
        level, form = own_nside.bit_length() - 1, folder.pick(("ascii", "json"))
        moc = MOC.from_healpix_cells(np.flatnonzero(mask[0]), level, level)
        moc.save(str(path := folder.new("txt")), format=form)
        return path, model.mask_at_nside(mask[0], nside)
    if kind == "column":
        path = write_map(folder.new("fits"), {"A": mask[0], "B": mask[1]}, ORDERING="NESTED", COORDSYS="C")
        return f"{path}[{folder.pick(('b', 2))}]", model.mask_at_nside(mask[1], nside)
    if kind == "planes":
        path = write_map(folder.new("fits"), [fits_column("OK", mask.T)], ORDERING="NESTED", COORDSYS="C")
        return path, np.array([model.mask_at_nside(each, nside) for each in mask])
    if kind == "galactic":
        under = healpy.ang2pix(own_nside, *moved(*centres(nside, nest=True), "equatorial", "galactic"), True, True)
        return write_map(folder.new("fits"), {"OK": mask[0]}, ORDERING="NESTED", COORDSYS="G"), mask[0][under]
    return _shapes(folder, nside)


def _shapes(folder, nside):
    """Return a region file with a circle and a hole, of which no pixel has nearly one half."""
    frame = folder.pick(list(_FRAMES))
    lon, lat = moved(*centres(16 * nside, nest=True), "equatorial", _FRAMES[frame])
    while True:
        circle, hole = _disc(folder.random), _disc(folder.random)
        fractions = (_is_in_disc(lon, lat, circle) & ~_is_in_disc(lon, lat, hole)).reshape(-1, 256).mean(axis=1)
        if (np.abs(fractions - 0.5) > 0.06).all():
            (path := folder.new("reg")).write_text(f"{frame}\ncircle{circle}\n-circle{hole}\n")
            return path, fractions > 0.5


def _disc(random):
    return tuple(random.uniform((0, -90, 25), (360, 90, 100)).tolist())


def _is_in_disc(lon, lat, disc):
    return healpy.ang2vec(lon, lat, lonlat=True) @ healpy.ang2vec(*disc[:2], lonlat=True) > np.cos(np.radians(disc[2]))
