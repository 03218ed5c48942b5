"""Bytes in and out: streams, FITS headers and FITS data, with no knowledge of HEALPix."""
