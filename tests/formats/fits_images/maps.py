"""Handing a SkyMap to the image writer and reader directly, for what only some other format could make."""

from contextlib import contextmanager

from hpxtool.formats import door
from hpxtool.formats.fits_images.image_writer import plan_extensions, plan_images
from hpxtool.formats.request import Request
from hpxtool.geometry import layouts
from hpxtool.streams.output import Output
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.pipeline import write

FORMS = [{}, {"cube": True}, {"faces": 6}, {"faces": 12, "extensions": True}]


@contextmanager
def opened(path, *, read=True, **options):
    with door.open_entry(path, max_size=1 << 30, progress=False) as entry:
        yield door.read_map(entry, Request.of(options)) if read else None, entry


@contextmanager
def redrawn(sky, path, *, cube=False, faces=None, extensions=False):
    chart = layouts.named_chart("diagonal", sky.nside)
    canvas = Canvas(layouts.faces(faces, sky.nside) if faces else [layouts.Panel(chart, chart.window)])
    plan, _ = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas, cube=cube)
    write(plan, Output(path, True, 1 << 30), progress=False)
    with opened(path) as (back, _):
        yield back
