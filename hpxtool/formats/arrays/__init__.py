"""Maps held in N-dimensional arrays whose last axes are the sky: the code that .npy, netCDF and Zarr share."""
