"""Showing a HiPS in the browser: the web page and the local server."""
