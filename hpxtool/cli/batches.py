"""The paths of the commands that write one output for each input."""

from hpxtool.cli import options

paths = options.together(options.input_argument, options.output_argument)
