"""The conversions, file to file or array to array. `hpxtool` itself exports the public names."""
