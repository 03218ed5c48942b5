"""The geometry of pixels, facets, layouts and projections. This layer reads and writes no files."""
