"""Convert HEALPix maps to ordinary FITS images and back, exactly.

The public API is `open` and the names in `__all__`. Every submodule is private. `open` is not in `__all__`, so that
`from hpxtool import *` does not hide the built-in function.

`open` gives a `Map` of a file, an array, a table or a dataset. Every function takes paths or objects, and returns an
object if it has no `target`:

>>> sky = hpxtool.open("map.fits").select("I_STOKES").to_nside(8)
>>> values = sky.to_numpy()    # for healpy
>>> hdus = hpxtool.grid(sky)   # for astropy
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hpxtool.errors import HpxError, HpxNotice, HpxWarning, InputError, OptionError, OutputError

if TYPE_CHECKING:
    from hpxtool.api.bin import bin
    from hpxtool.api.conversion import Written
    from hpxtool.api.convert import convert
    from hpxtool.api.cubeface import cubeface
    from hpxtool.api.faces import faces_to_map, map_to_faces
    from hpxtool.api.grid import grid
    from hpxtool.api.hips import hips
    from hpxtool.api.in_memory import image_to_map, map_to_image
    from hpxtool.api.info import info
    from hpxtool.api.map import Map
    from hpxtool.api.map import open as open
    from hpxtool.api.merge import merge
    from hpxtool.api.moc import moc
    from hpxtool.api.plot import plot
    from hpxtool.api.positions import locate, project
    from hpxtool.api.reproject import reproject
    from hpxtool.api.resample import resample
    from hpxtool.api.sample import sample
    from hpxtool.api.stamps import stamps
    from hpxtool.api.ungrid import ungrid
    from hpxtool.geometry.pixelisations import pixelisation
    from hpxtool.geometry.pixelisations.base import Pixelisation
    from hpxtool.geometry.projection import Projection

__version__ = "0.4.0"
__all__ = [
    "HpxError",
    "HpxNotice",
    "HpxWarning",
    "InputError",
    "Map",
    "OptionError",
    "OutputError",
    "Pixelisation",
    "Projection",
    "Written",
    "bin",
    "convert",
    "cubeface",
    "faces_to_map",
    "grid",
    "hips",
    "image_to_map",
    "info",
    "locate",
    "map_to_faces",
    "map_to_image",
    "merge",
    "moc",
    "pixelisation",
    "plot",
    "project",
    "reproject",
    "resample",
    "sample",
    "stamps",
    "ungrid",
]

# The names load on first use, so that `hpxtool --help` imports none of numpy, astropy and healpy. A name that is not
# listed here is in the module of the same name in `api`.
_MODULES = {
    "Map": "api.map",
    "Pixelisation": "geometry.pixelisations.base",
    "Projection": "geometry.projection",
    "Written": "api.conversion",
    "faces_to_map": "api.faces",
    "image_to_map": "api.in_memory",
    "locate": "api.positions",
    "map_to_faces": "api.faces",
    "map_to_image": "api.in_memory",
    "open": "api.map",
    "pixelisation": "geometry.pixelisations",
    "project": "api.positions",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in __dir__():
            raise AttributeError(f"module 'hpxtool' has no attribute {name!r}")
        return getattr(import_module("hpxtool." + _MODULES.get(name, f"api.{name}")), name)

    def __dir__():
        return [*__all__, "open", "__version__"]
