"""One folder for each format, and the door that tells them apart."""
