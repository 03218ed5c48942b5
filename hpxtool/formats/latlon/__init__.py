"""netCDF and Zarr on a grid of latitudes and longitudes, by the CF conventions: to `reproject`, ordinary images."""
