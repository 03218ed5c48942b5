"""`open` and `Map`: a map as a Python object, whose values are read only when they are needed."""

import math
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, NoReturn, Self, Unpack

from numpy.typing import ArrayLike, NDArray

from hpxtool import objects
from hpxtool.api.checks import check_arguments
from hpxtool.api.conversion import Written, size_limit
from hpxtool.api.map_steps import MapStep, Recipe
from hpxtool.choices import Collapse, Frame, FrameName, Ordering, PathLike, Reduce
from hpxtool.errors import InputError, OptionError, counted, emit_notes, require_extra, short_list
from hpxtool.formats import masked_input, registry
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry.facets import check_ordering
from hpxtool.io.output import MemoryOutput
from hpxtool.limits import DEFAULT_MAX_SIZE, MAX_NSIDE
from hpxtool.model.planes import every_plane
from hpxtool.model.skymap import SkyMap
from hpxtool.objects import AnyXarray, MapSource, MaskSource, Table, XarrayDataset, paths_of
from hpxtool.shared_options import RegionOptions
from hpxtool.sky.frames import frame_title
from hpxtool.steps.columns import with_absent_pixels, without_helpers


@check_arguments
def open(source: MapSource, **options: Unpack[RegionOptions]) -> objects.Map:
    """Open a HEALPix map in a file or in another library's object. Its values are read only when they are needed.

    Parameters
    ----------

    Returns
    -------
    Map
        The map. It is also a context manager, which closes its files.

    Examples
    --------
    >>> sky = hpxtool.open("map.fits")
    >>> sky.nside, sky.ordering, sky.frame
    (16, 'ring', 'galactic')
    >>> sky.select("I_STOKES").to_nside(4).to_numpy().shape
    (192,)
    """
    step = MapStep(ReadOptions.of(options), None, size_limit(options), options.get("progress", False))
    return map_after(step, source)


class Map:
    """A HEALPix map: one or more columns, each of which may have axes such as time or energy.

    Get one from `hpxtool.open` or `Map.from_array`, or from `convert`, `ungrid`, `merge`, `bin` or `reproject` without
    a target. Every function of hpxtool takes a Map as its source.

    A Map never changes. `select`, `collapse`, `mask` and `to_nside` each return a new one, in any order, and the values
    are computed only by `to_numpy`, `to_xarray`, `to_table` and `write`. A Map refers to the arrays from which it was
    made, and does not copy them.

    Examples
    --------
    >>> with hpxtool.open("map.fits") as sky:
    ...     sky.select(["Q_STOKES", "U_STOKES"]).to_nside(4)
    <hpxtool.Map of nside 4, ring, galactic: Q_STOKES, U_STOKES>
    """

    __module__ = "hpxtool"
    _recipe: Recipe
    _description: SkyMap
    """The map with its helper columns. If the input is a Dask array, its values are only placeholders."""
    _sky: SkyMap | None
    _stack: ExitStack
    _inputs: "list[Map] | None"
    """The Maps that this one reads, or None once it has been closed."""
    _paths: list[PathLike]

    def __init__(self) -> None:
        raise TypeError("A Map comes from hpxtool.open or Map.from_array.")

    @classmethod
    @check_arguments
    def from_array(
        cls,
        values: ArrayLike | Mapping[str, ArrayLike],
        *,
        ordering: Ordering,
        frame: FrameName | None = None,
        pixels: ArrayLike | None = None,
        nside: int | None = None,
    ) -> objects.Map:
        """Make a map from healpy's arrays.

        Parameters
        ----------
        values : array_like or dict of array_like
            One array, which becomes the column VALUE. Several arrays as rows become VALUE_1, VALUE_2 and so on, and a
            dictionary gives their names. A Quantity gives the unit. UNSEEN, NaN and masked values are blank.
        ordering : {"ring", "nested"}
            The ordering of the values, or of the indices in `pixels`.
        frame : {"galactic", "equatorial", "ecliptic", "icrs", "fk5", "fk4", "earth"}, optional
            The frame of the map. Without it, the map cannot be rotated.
        pixels : array_like of int, optional
            The HEALPix index of each value, for a partial map. It needs `nside`.
        nside : int, optional
            The nside. Without `pixels`, it follows from the number of values.

        Returns
        -------
        Map

        Examples
        --------
        >>> hpxtool.Map.from_array({"T": np.zeros(48), "HITS": np.ones(48, int)}, ordering="ring", frame="icrs").names
        ['T', 'HITS']
        >>> hpxtool.Map.from_array([1.5, 2.5], ordering="nested", pixels=[7, 8], nside=1024).nside
        1024
        """
        from hpxtool.formats.npy.memory import named_rows, pixel_indices

        columns, listed = named_rows(values), None
        (count,) = next(iter(columns.values())).shape
        if nside is not None and not 1 <= nside <= MAX_NSIDE:
            raise OptionError(f"--nside is {nside}, but must be a whole number from 1 to 2^29.")
        if pixels is not None and nside is None:
            raise OptionError("`pixels` lists the pixels of a partial map, so it needs --nside.")
        if pixels is not None and nside is not None:
            listed = int(nside), pixel_indices(pixels, count)
        elif nside is not None and count != 12 * int(nside) ** 2:
            raise InputError(
                f"There are {count:,} values, but nside {nside} has {12 * int(nside) ** 2:,} pixels. For a partial "
                "map, pass `pixels`."
            )
        return map_after(MapStep(ReadOptions(ordering=ordering, frame=frame, listed_pixels=listed)), columns)

    # What the map is

    @property
    def nside(self) -> int:
        """The nside. That of a multi-order map is the nside of its smallest cells."""
        return self._description.nside

    @property
    def ordering(self) -> Ordering:
        """The ordering, "ring" or "nested"."""
        return self._description.ordering

    @property
    def frame(self) -> Frame | None:
        """The frame: "galactic", "equatorial", "ecliptic" or "earth", or None if it is unknown."""
        return self._description.frame.name

    @property
    def names(self) -> list[str]:
        """The names of the columns. A column with axes has one name for all its planes."""
        variables = without_helpers(self._description).variables()
        return [first.variable if first.plane else first.name for first, *_ in variables]

    @property
    def axes(self) -> list[dict[str, Any]]:
        """The axes other than the sky, as in `info`: the name, length, unit, and first and last value of each."""
        return [axis.facts() for axis in without_helpers(self._description).axes]

    def __repr__(self) -> str:
        sky = without_helpers(self._description)
        facts = [f"nside {sky.nside}", "multi-order" if sky.is_multi_order else sky.ordering]
        facts += ["partial"] * sky.is_partial + [frame_title(sky.frame) if sky.frame.name else "no frame"]
        facts += [f"{axis.name} {axis.length:,}" for axis in sky.axes] + ["closed"] * self._is_closed()
        names = short_list(self.names, 8) + (f" ({counted(len(self.names), 'column')})" if len(self.names) > 8 else "")
        return f"<hpxtool.Map of {', '.join(facts)}: {names}>"

    def __array__(self, *_: object, **__: object) -> NoReturn:
        # An array would not say its ordering, and healpy would assume ring.
        raise TypeError('A Map is not an array. For its values, call to_numpy("ring") or to_xarray().')

    # Steps

    @check_arguments
    def select(
        self,
        columns: Sequence[str | int] | str | int | None = None,
        *,
        at: Mapping[str, object] | Sequence[str] | str | None = None,
        select: Mapping[str, int | slice] | Sequence[str] | str | None = None,
    ) -> objects.Map:
        """Keep some columns, or some planes along the axes.

        A column that the chosen ones need, such as their weight or the U of a Q, still serves in later steps.

        Parameters
        ----------
        columns : str or int, or a list of them, optional
            The columns to keep, by name or by their number in `names`, counted from 1. By default, all are kept.

        Returns
        -------
        Map

        Examples
        --------
        >>> hpxtool.open("map.fits").select(["U_STOKES", 1]).names
        ['U_STOKES', 'I_STOKES']
        """
        return self._with({"columns": columns, "at": at, "select": select})

    @check_arguments
    def collapse(self, rules: Mapping[str, Collapse] | Sequence[str] | str) -> objects.Map:
        """Combine the planes of an axis into one. Blanks are left out.

        Parameters
        ----------
        rules : dict or str or list of str
            The rule for each axis, as in ``{"time": "mean"}``: ``"sum"``, ``"mean"``, ``"min"`` or ``"max"``.

        Returns
        -------
        Map

        Examples
        --------
        >>> cube = hpxtool.open(np.ones((5, 12)), ordering="ring")
        >>> cube.collapse({"element": "sum"}).to_numpy()[:3].tolist()
        [5.0, 5.0, 5.0]
        """
        return self._with({"collapse": rules})

    @check_arguments
    def mask(self, mask: MaskSource | Sequence[MaskSource], *, invert: bool = False) -> objects.Map:
        """Keep the pixels where a mask is true or above zero, and make the others blank.

        Parameters
        ----------
        mask : path, Map, array, mocpy.MOC or regions.SkyRegion, or a list of them
            The mask, at any nside and in any frame. An array is taken to have the ordering and the frame of this map.
            Of several masks, every one must be true.
        invert : bool, default False
            Make those pixels blank, and keep the others.

        Returns
        -------
        Map

        Examples
        --------
        >>> sky = hpxtool.Map.from_array(np.arange(12.0), ordering="ring")
        >>> sky.mask(np.arange(12) < 2).to_numpy()[:4].tolist()
        [0.0, 1.0, nan, nan]
        """
        return self._with({"mask": mask, "invert_mask": invert})

    @check_arguments
    def to_nside(
        self,
        nside: int,
        *,
        reduce: Mapping[str, Reduce] | Sequence[str] | str | None = None,
        weight: str | None = None,
        coverage: bool = False,
    ) -> objects.Map:
        """Merge or split the pixels. The name and the unit of each column decide whether it is summed or averaged.

        Parameters
        ----------
        nside : int
            The new nside. It must differ from the map's by a power of two.

        Returns
        -------
        Map

        Examples
        --------
        >>> sky = hpxtool.Map.from_array({"HITS": np.ones(48, int)}, ordering="ring")
        >>> sky.to_nside(1, reduce="sum").to_numpy()[:3].tolist()
        [4, 4, 4]
        """
        return self._with({"nside": nside, "reduce": reduce, "weight": weight, "coverage": coverage})

    def _with(self, options: RegionOptions) -> "Map":
        return map_after(MapStep(ReadOptions.of(options)), self)

    # The values

    @check_arguments
    def to_numpy(self, ordering: Ordering | None = None, *, blank: float = math.nan) -> NDArray[Any]:
        """Return the values of the full sky, as healpy takes them.

        Parameters
        ----------
        ordering : {"ring", "nested"}, optional
            The ordering of the array. The default is that of the map.
        blank : float, default NaN
            The value of a pixel without data. For healpy's functions, pass ``healpy.UNSEEN``.

        Returns
        -------
        numpy.ndarray
            A new array of ``12 * nside**2`` values. Several columns give a leading axis, and so does each axis that
            has several planes. Integers with blanks are a masked array, which is of floats if `blank` does not fit
            their type.

        Examples
        --------
        >>> hpxtool.open("map.fits").to_numpy("nested").shape
        (3, 3072)
        """
        from hpxtool.formats.cf.in_memory import ready_for_arrays
        from hpxtool.formats.npy.writer import array_in_memory

        with self._reading() as sky:
            sky = replace(with_absent_pixels(ready_for_arrays(sky)), ordering=ordering or sky.ordering)
            check_ordering(sky.name, sky.nside, sky.ordering)
            return array_in_memory(sky, MemoryOutput("The array"), blank)

    def to_xarray(self) -> XarrayDataset:
        """Return the map as a lazy xarray Dataset, laid out as its netCDF file would be.

        The pixels lie along the dimension ``cell``, with their centres in the coordinates ``lon`` and ``lat``. The
        coordinate ``crs`` holds the grid and the frame, so `hpxtool.open` takes back the result of arithmetic. If the
        map was made from Dask arrays, the Dataset has Dask arrays too.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> dataset = hpxtool.open("map.fits").to_xarray()
        >>> hpxtool.open(np.hypot(dataset.Q_STOKES, dataset.U_STOKES).rename("P"))
        <hpxtool.Map of nside 16, ring, galactic: P>
        """
        require_extra("xarray", "to_xarray makes a Dataset", "xarray")
        from hpxtool.api.xarray_results import xarray_of

        return xarray_of(self._open()._recipe, self._sky, self._open)

    def _lazy_dataset(self) -> Any:
        from hpxtool.api.xarray_results import lazy_dataset

        return lazy_dataset(self._recipe, self._sky_to_read(), self._open)

    def to_table(self) -> Table:
        """Return the pixels that have data as an astropy Table.

        `hpxtool.open` takes the table back as a partial map, without the names and values of any axes. To save a map,
        use `write`: in a file of this table, ``lon`` and ``lat`` would count as columns of the map.

        Returns
        -------
        astropy.table.Table
            The index PIXEL, the centre ``lon`` and ``lat`` in degrees, and the map's columns. A blank float is NaN, and
            a blank integer is masked. A column with axes has an array in each row.

        Examples
        --------
        >>> hpxtool.open("map.fits", columns=1, region=(0, 90, 4)).to_table().colnames
        ['PIXEL', 'lon', 'lat', 'I_STOKES']
        """
        from hpxtool.formats.healpix_table.astropy_table import table_of

        with self._reading() as sky:
            return table_of(every_plane(sky), MemoryOutput("The table"))

    def write(self, target: PathLike, **options: Any) -> Written:
        """Write the map to a file, as `hpxtool.convert` does.

        Parameters
        ----------
        target : str or os.PathLike
            The map to write: a FITS table, unless the name ends in .npy, .nc or .zarr.
        **options : dict
            The options of `hpxtool.convert`, such as `overwrite`, `partial` and `to_ordering`.

        Returns
        -------
        Written

        Examples
        --------
        >>> hpxtool.open("map.fits").to_nside(4).write("small.fits").description
        'full-sky ring table, nside 4, 3 columns'
        """
        import hpxtool

        if target is None:
            raise OptionError("target is None, but must be a path.")
        return hpxtool.convert(self, target, **options)

    @contextmanager
    def _reading(self) -> Iterator[SkyMap]:
        with registry.open_input(self, max_size=DEFAULT_MAX_SIZE, progress=False) as opened:
            sky = masked_input.read_map(opened, ReadOptions(), lambda sky: sky)
            emit_notes(sky.notes)
            yield sky

    def _sky_to_read(self) -> SkyMap:
        """Return the map with its true values. For Dask arrays, even making it may compute some of them."""
        if self._open()._sky is None:
            self._sky = self._recipe.apply(self._stack)[-1].sky
        assert self._sky is not None
        return self._sky

    # Closing

    def close(self) -> None:
        """Close the map's files. It can no longer be read, and nor can the Maps that were made from it."""
        self._inputs = self._sky = None
        self._stack.close()

    def __enter__(self) -> Self:
        return self._open()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _is_closed(self) -> bool:
        return self._inputs is None or any(each._is_closed() for each in self._inputs)

    def _open(self) -> Self:
        if self._is_closed():
            raise InputError(
                f"The Map of {self._description.name} is closed, or was made from one that is closed. Read its values "
                "inside the `with` block, or open it again."
            )
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._open()._recipe.portable(self._description),)


def map_after(step: MapStep, source: object) -> Map:
    """Return the result of one step on any input."""
    recipe = source._open()._recipe.then(step) if isinstance(source, Map) else Recipe.of(source, step)
    with ExitStack() as stack:
        if recipe.is_for_dask:
            from hpxtool.api.dask_blocks import describe

            sky = describe(recipe, stack)[-1].sky
        else:
            sky = step.apply(recipe.source if isinstance(source, AnyXarray) else source, stack).sky
        return computed_map(sky, stack, [source], step.options, recipe)


def computed_map(
    sky: SkyMap,
    stack: ExitStack,
    sources: Sequence[object],
    options: ReadOptions | None = None,
    recipe: Recipe | None = None,
) -> Map:
    """Return a Map that reads `sources` and the masks in `options`, and issue its notes. It takes over `stack`."""
    emit_notes(sky.notes)
    inputs = [*sources, *(name.source for name in ((*options.masks, *options.excludes) if options else ()))]
    result = object.__new__(Map)
    result._recipe, result._description = recipe or Recipe(sky, ()), sky
    result._sky, result._stack = None if result._recipe.is_for_dask else sky, stack.pop_all()
    result._inputs = [each for each in inputs if isinstance(each, Map)]
    result._paths = [Recipe.absolute(path) for path in paths_of(*inputs)]
    weakref.finalize(result, result._stack.close)
    return result


def _reopened(recipe: Recipe) -> Map:
    source = recipe.source
    for step in recipe.steps:
        source = map_after(step, source)
    assert isinstance(source, Map)
    return source
