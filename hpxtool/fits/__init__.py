"""Reading and writing FITS headers and data. Nothing here knows about HEALPix."""
