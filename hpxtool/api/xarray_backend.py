"""`xarray.open_dataset(path, engine="hpxtool")`. xarray imports this module for every file, so it imports little."""

import os
from typing import Any

from xarray.backends import BackendEntrypoint

import hpxtool

_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "use_cftime", "decode_coords")


class HpxtoolBackend(BackendEntrypoint):  # type: ignore[misc]
    """Opens any map that `hpxtool.open` does, with the same options. xarray uses it only if it is named."""

    description = "Open a HEALPix map in any form, such as a FITS table, with hpxtool"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", *_DECODERS)

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Claim only the names of FITS files. netCDF and Zarr are left to xarray's own engines."""
        name = str(filename_or_obj).lower() if isinstance(filename_or_obj, str | os.PathLike) else ""
        return name.removesuffix(".gz").removesuffix(".fz").endswith((".fits", ".fit", ".fts", ".hsp"))

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None, **options: Any) -> Any:
        from hpxtool.formats.cf.xarray_writer import LazyDataset, decoded_xarray

        decoders = {name: options.pop(name) for name in _DECODERS if name in options}
        if isinstance(filename_or_obj, LazyDataset):
            return decoded_xarray(filename_or_obj, drop_variables, decoders)
        lazy = hpxtool.open(filename_or_obj, **options)._lazy_dataset()
        dataset = decoded_xarray(lazy, drop_variables, decoders)
        dataset.set_close(lazy.close)
        return dataset
