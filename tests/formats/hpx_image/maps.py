"""Handing a SkyMap to the image writer and reader directly, for what only some other format could make."""

from contextlib import contextmanager

from hpxtool.formats import masked_input, registry
from hpxtool.formats.hpx_image.writer import plan_extensions, plan_images
from hpxtool.formats.read_options import ReadOptions
from hpxtool.geometry import layouts
from hpxtool.io.output import Output
from hpxtool.writing.canvas import Canvas
from hpxtool.writing.pipeline import write_plan

FORMS = [{}, {"cube": True}, {"faces": 6}, {"faces": 12, "extensions": True}]


@contextmanager
def opened(path, *, read=True, **options):
    with registry.open_input(path, max_size=1 << 30, progress=False) as entry:
        yield masked_input.read_map(entry, ReadOptions.of(options)) if read else None, entry


@contextmanager
def redrawn(sky, path, *, cube=False, faces=None, extensions=False):
    chart = layouts.named_chart("diagonal", sky.nside)
    canvas = Canvas(layouts.faces(faces, sky.nside) if faces else [layouts.Panel(chart, chart.window)])
    plan, _ = plan_extensions(sky, canvas) if extensions else plan_images(sky, canvas, cube=cube)
    write_plan(plan, Output(path, True, 1 << 30), progress=False)
    with opened(path) as (back, _):
        yield back
