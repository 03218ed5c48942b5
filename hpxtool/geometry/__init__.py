"""Pixels, facets, layouts and projections: numpy only, no files."""
