"""FITS images of triangular or hexagonal cells, as `resample` writes them."""
