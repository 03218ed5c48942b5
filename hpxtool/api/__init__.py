"""The public functions, one module for each command. The package `hpxtool` exports them."""
