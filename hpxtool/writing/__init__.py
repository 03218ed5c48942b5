"""What the FITS writers share: a map's values in the order of an image or a table, and the threads that write them."""
