"""Plot a map with `healpy.mollview`, as its tutorial does.

python benchmarks/peer_mollview.py MAP PICTURE
"""

import sys

import healpy
import matplotlib.pyplot as plt

if __name__ == "__main__":
    plt.switch_backend("agg")
    healpy.mollview(healpy.read_map(sys.argv[1]))
    plt.savefig(sys.argv[2])
