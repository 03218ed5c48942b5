"""Turn HEALPix maps into ordinary FITS images and back, exactly."""

__version__ = "0.1.0"
