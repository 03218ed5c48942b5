"""Reading only some chunks of a netCDF-4 file on a web server.

netCDF4 reads only from a path, but h5py can read from a Python object. So h5py first visits all the metadata, which
fetches those bytes into the temporary file, where netCDF4 then interprets them. h5py also reads the stored numbers.
"""

from contextlib import ExitStack
from typing import Any

import h5py

from hpxtool.errors import HpxError
from hpxtool.io.input import InputFile, VirtualFile


def numeric_arrays(file: InputFile, stack: ExitStack) -> dict[str, Any] | None:
    """Fetch everything but the arrays of numbers, and return those by path. Return None if h5py cannot read them."""
    arrays = {}

    def visit(path: str, member: Any) -> None:
        list(member.attrs.values())
        if not isinstance(member, h5py.Dataset):
            return
        if member.dtype.kind not in "iuf" or not member.size:
            member[()]
            return
        properties = member.id.get_create_plist()
        filters = (properties.get_filter(number)[0] for number in range(properties.get_nfilters()))
        if member.is_virtual or member.external or not all(map(h5py.h5z.filter_avail, filters)):
            raise NotImplementedError
        arrays[f"/{path}"] = member

    try:
        root = stack.enter_context(h5py.File(VirtualFile(file.read, file.size), "r"))
        visit("", root)
        root.visititems(visit)
    except HpxError:
        raise
    except Exception:  # h5py raises many types, and netCDF4 may still read the whole file
        return None
    return arrays
