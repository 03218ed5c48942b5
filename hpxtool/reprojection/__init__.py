"""Resampling maps and images onto other grids and into other frames."""
