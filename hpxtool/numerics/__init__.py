"""Array types, runs of integers and reused memory: what every other layer counts with."""
