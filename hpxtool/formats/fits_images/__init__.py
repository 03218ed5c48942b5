"""FITS images on a HEALPix grid, as `grid` and `cubeface` write them."""
