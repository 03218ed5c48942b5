"""Ordinary FITS images with a celestial WCS, which only `reproject` reads and writes: they hold no exact map."""

METHOD_KEYWORD = "HPXMETH"
"""Says how the values of an image were made, and so that they are not exact."""
