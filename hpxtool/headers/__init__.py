"""What the keywords mean: coordinates, frames, and the records that let `ungrid` rebuild a table."""
