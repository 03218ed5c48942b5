"""Reading and writing bytes in files, folders, pipes and gzip streams, whatever their format."""
