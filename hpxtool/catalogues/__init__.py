"""Reading and writing catalogues of positions: delimited text and FITS tables."""
