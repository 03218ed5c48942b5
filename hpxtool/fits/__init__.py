"""FITS headers and data, with no knowledge of HEALPix."""
