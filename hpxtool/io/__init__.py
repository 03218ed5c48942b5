"""Bytes in and out: files, folders, pipes and gzip, in no particular format."""
