"""Maps on other grids and in other frames, where values are interpolated."""
