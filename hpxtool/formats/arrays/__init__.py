"""What .npy, netCDF and Zarr share: N-dimensional arrays whose last axes are the sky. It needs numpy alone."""
