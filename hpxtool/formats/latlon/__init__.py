"""netCDF on a grid of latitudes and longitudes, by the CF conventions. Only `reproject` writes it."""
