"""Positions and regions on the sky: frames, angles, discs, credible regions and HEALPix lookups."""
