"""Show with healpy that two maps hold the same bytes: python compare.py ONE.fits OTHER.fits"""

import sys

import healpy

one, other = (healpy.read_map(path, field=None, nest=None) for path in sys.argv[1:])
if (one.dtype, one.shape, one.tobytes()) != (other.dtype, other.shape, other.tobytes()):
    sys.exit("The maps differ.")
print(f"All {one.size:,} values are identical, bit for bit.")
