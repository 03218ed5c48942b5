"""The sink for a FITS file."""

from contextlib import AbstractContextManager

from hpxtool.streams.output import Output, Sink


def open_sink(output: Output) -> AbstractContextManager[Sink]:
    return output.open()
