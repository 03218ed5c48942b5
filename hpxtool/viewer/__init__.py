"""A HiPS in the browser: its page, and the local server."""
