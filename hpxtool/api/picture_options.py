"""What `plot`, `hips` and `view` share: one column, and colours from matplotlib."""

from importlib.util import find_spec

from hpxtool.errors import HpxError
from hpxtool.formats.request import InputOptions


def choose_column(options: InputOptions, column: str | int | None) -> None:
    if column is not None:
        options["columns"] = [column]


def check_matplotlib(what_needs: str, otherwise: str = "") -> None:
    if find_spec("matplotlib") is None:
        install = 'Install it with: pip install "matplotlib>=3.8".'
        raise HpxError(f"{what_needs} matplotlib, the extra hpxtool[plot]. {install}{otherwise}")
