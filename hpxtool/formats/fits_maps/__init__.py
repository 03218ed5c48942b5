"""HEALPix maps in FITS: tables of every indexing, 1-D images and healsparse files."""
