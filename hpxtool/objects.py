"""The classes of other libraries that the public functions take and return, without importing those libraries.

A type checker sees the real classes. At run time each name is a stand-in that works in annotations and with
`isinstance`, but cannot make an object: import the real class for that.
"""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

from hpxtool.choices import PathLike

# Type checkers need this list of the classes that are renamed.
__all__ = ["ArrowTable", "DaskArray", "NumpyArray", "XarrayDataset"]

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord as SkyCoord
    from astropy.io.fits import BinTableHDU, ImageHDU, PrimaryHDU, TableHDU
    from astropy.io.fits import HDUList as HDUList
    from astropy.io.fits import Header as Header
    from astropy.table import Table as Table
    from astropy.units import Quantity as Quantity
    from astropy.wcs import WCS as WCS
    from dask.array import Array as DaskArray
    from healsparse import HealSparseMap as HealSparseMap
    from matplotlib.axes import Axes as Axes
    from matplotlib.colors import Colormap as Colormap
    from mocpy import MOC as MOC
    from numpy import ndarray as NumpyArray
    from pandas import DataFrame as DataFrame
    from pyarrow import Table as ArrowTable
    from regions import Region as Region
    from regions import Regions as Regions
    from xarray import DataArray as DataArray
    from xarray import Dataset as XarrayDataset

    from hpxtool import Map as Map
else:

    class _StandIn(type):
        def __instancecheck__(cls, value):
            # No object of a class can exist before its library has been imported.
            return isinstance(value, getattr(sys.modules.get(cls.home), cls.__name__, ()))

    def _stand_in(path, home=None):
        module, _, name = path.rpartition(".")
        return _StandIn(name, (), {"__module__": module, "home": home or module})

    ArrowTable = _stand_in("pyarrow.Table")
    Axes = _stand_in("matplotlib.axes.Axes")
    BinTableHDU = _stand_in("astropy.io.fits.BinTableHDU")
    Colormap = _stand_in("matplotlib.colors.Colormap")
    DaskArray = _stand_in("dask.array.Array")
    DataArray = _stand_in("xarray.DataArray")
    DataFrame = _stand_in("pandas.DataFrame")
    HDUList = _stand_in("astropy.io.fits.HDUList")
    Header = _stand_in("astropy.io.fits.Header")
    HealSparseMap = _stand_in("healsparse.HealSparseMap")
    ImageHDU = _stand_in("astropy.io.fits.ImageHDU")
    Map = _stand_in("hpxtool.Map", home="hpxtool.api.map")
    MOC = _stand_in("mocpy.MOC")
    NumpyArray = _stand_in("numpy.ndarray")
    PrimaryHDU = _stand_in("astropy.io.fits.PrimaryHDU")
    Quantity = _stand_in("astropy.units.Quantity")
    Region = _stand_in("regions.Region")
    Regions = _stand_in("regions.Regions")
    SkyCoord = _stand_in("astropy.coordinates.SkyCoord")
    Table = _stand_in("astropy.table.Table")
    TableHDU = _stand_in("astropy.io.fits.TableHDU")
    WCS = _stand_in("astropy.wcs.WCS")
    XarrayDataset = _stand_in("xarray.Dataset")

AnyHdu: TypeAlias = PrimaryHDU | ImageHDU | BinTableHDU | TableHDU
AnyArray: TypeAlias = NumpyArray | DaskArray
AnyXarray: TypeAlias = XarrayDataset | DataArray

Arrays: TypeAlias = AnyArray | Sequence[AnyArray] | Mapping[str, AnyArray]
"""One healpy array, several as rows, or several by name."""
ImageWithWcs: TypeAlias = tuple[NumpyArray, WCS | Header]
MaskObject: TypeAlias = Map | HDUList | AnyHdu | Table | AnyXarray | MOC | Region | Regions | HealSparseMap | AnyArray
MaskSource: TypeAlias = PathLike | MaskObject
MapSource: TypeAlias = MaskSource | Arrays | ImageWithWcs
"""A map or an image."""
CatalogueObject: TypeAlias = Table | DataFrame | ArrowTable | SkyCoord | HDUList | BinTableHDU | TableHDU
CatalogueSource: TypeAlias = PathLike | CatalogueObject
TemplateSource: TypeAlias = PathLike | Header | WCS | HDUList | PrimaryHDU | ImageHDU | AnyXarray | ImageWithWcs | Map
"""What `like` takes."""
Angle: TypeAlias = float | str | Quantity
BoxArgument: TypeAlias = Sequence[Angle] | str | Quantity
RegionArgument: TypeAlias = BoxArgument | tuple[SkyCoord, Angle]


class ArrayDataset:
    """The base of hpxtool's own `Dataset`, by which the registry knows one without importing it at start-up."""


def is_stand_in(annotation: object) -> bool:
    return type(annotation).__name__ == "_StandIn"


def is_path(source: object) -> TypeGuard[PathLike]:
    """Return whether an input is a path, a URL or "-", and not an object in memory."""
    return isinstance(source, str | os.PathLike)


def paths_of(*sources: object) -> list[PathLike]:
    """Return the files and folders that these inputs read, which no output may replace."""
    paths: list[PathLike] = []
    for source in sources:
        paths += [source] if is_path(source) else source._paths if isinstance(source, Map) else []
    return paths
