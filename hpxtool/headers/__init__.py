"""The meaning of FITS keywords: world coordinates, frames, and the HPX keywords from which `ungrid` rebuilds a map."""
