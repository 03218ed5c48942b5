"""Pictures of maps and images. Only `figure` and `colours` need matplotlib."""
