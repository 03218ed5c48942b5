"""`python -m hpxtool`."""

from hpxtool.cli.main import main

main()
