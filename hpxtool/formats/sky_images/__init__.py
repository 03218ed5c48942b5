"""Ordinary FITS images with a celestial WCS, which only `reproject` reads and writes: they hold no exact map."""

METHOD_KEYWORD = "HPXMETH"
"""Says how the values of an image were made, and so that they are not exact."""

KIND_KEYWORD = "HPXKIND"
"""What the values mean, where the map's format said so and their name does not."""

CHANNEL_KEYWORD = "HPXCHAN"
"""The first of the numbered columns that the planes of a cube were, as in a gamma-ray map."""
