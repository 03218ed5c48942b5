"""Reading, writing, sampling and binning catalogues of positions."""
