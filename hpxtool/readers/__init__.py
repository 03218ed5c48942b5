"""From a FITS file to a SkyMap: one module for each form that a map can take."""
