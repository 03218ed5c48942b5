"""Messages name keywords in Python and flags on the command line, and warnings point at the caller."""

import ast
import inspect
import json
import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import get_args

import click
import pytest
from astropy.io import fits
from click.testing import CliRunner

import hpxtool
from hpxtool import choices
from hpxtool.cli.main import COMMANDS, main
from hpxtool.errors import naming_flags, warn
from hpxtool.io.threads import ordered_map
from hpxtool.python_wording import for_python
from tests.support import ROOT, fits_column, index_map, table_hdu, write_hdus, write_map

FLAG = re.compile(r"(?<![\w-])(--[a-z]|-[rnC]\b)|\b(INPUT|OUTPUT|CATALOGUE)\b|`hpxtool (?!view)")
FUNCTIONS = [each for name in hpxtool.__all__ if inspect.isfunction(each := getattr(hpxtool, name))]
PARAMETERS = {name for function in FUNCTIONS for name in inspect.signature(function).parameters}


def strings_of(path):
    """Yield the strings of a module, except docstrings. Each field of an f-string becomes "x"."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            # A field that follows a flag or a colon at once is a further sentence, or more options.
            yield "".join(part.value if isinstance(part, ast.Constant) else " x " for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield node.value


def test_no_message_keeps_a_flag_and_each_keyword_is_a_parameter():
    package = ROOT / "hpxtool"
    # Only the command line runs the viewer.
    paths = [path for path in package.rglob("*.py") if path.parent.name not in ("cli", "viewer")]
    paths = [path for path in paths if path.name not in ("python_wording.py", "shared_options.py")]
    paths = [path for path in paths if FLAG.search(path.read_text())]  # since parsing is slow
    messages = {text for path in paths for text in strings_of(path) if FLAG.search(text)}
    assert len(messages) > 200
    worded = {message: for_python(message) for message in messages}
    assert [text for text in worded.values() if FLAG.search(text)] == []
    assert [text for text in worded.values() if for_python(text) != text] == []
    for message, text in worded.items():
        keywords = set(re.findall(r"\w+(?==)|(?<=`)\w+(?=`)", text)) - set(re.findall(r"\w+(?=[=`])", message))
        assert keywords <= PARAMETERS, text
        assert set(re.findall(r"`hpxtool\.(\w+)", text)) <= set(dir(hpxtool)), text


def test_each_option_of_a_command_becomes_its_keyword():
    for name in {name for names in COMMANDS.values() for name in names} - {"view"}:
        parameters = inspect.signature(getattr(hpxtool, name)).parameters
        for option in main.get_command(None, name).params:
            if isinstance(option, click.Option) and option.name in parameters.keys() - {"column", "coastlines", "h"}:
                assert for_python(max(option.opts, key=len)) in (f"`{option.name}`", f"{option.name}=True")


@pytest.mark.parametrize(
    ("flag", "literal"),
    [
        ("frame", choices.FrameName),
        ("reduce", choices.Reduce),
        ("overlap", choices.MergeRule),
        ("method", choices.Method),
        ("layout", choices.LayoutName),
        ("fill", choices.Fill),
        ("scale", choices.Scale),
        ("convention", choices.Convention),
    ],
)
def test_each_choice_is_known_as_a_value(flag, literal):
    for value in get_args(literal):
        assert for_python(f"Pass --{flag} {value}.") == f'Pass {flag}="{value}".'


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass --ordering ring or --ordering nested.", 'Pass ordering="ring" or ordering="nested".'),
        ("Pass --frame galactic, ecliptic or earth.", 'Pass frame="galactic", "ecliptic" or "earth".'),
        ("Pass --overlap min, max or 'or'.", 'Pass overlap="min", "max" or "or".'),
        ("Pass --frame to name the frame.", "Pass `frame` to name the frame."),
        ("Use --reduce or --weight.", "Use `reduce` or `weight`."),
        ("Pass --reduce N=mean or N=sum.", 'Pass reduce={"N": "mean"} or {"N": "sum"}.'),
        ("Use --partial or a lower --nside.", "Use partial=True or a lower `nside`."),
        ("Pass --full.", "Pass partial=False."),
        ("--min and --max-size", "`vmin` and `max_size`"),
        ("Pass --blank -1.5e+30.", "Pass blank=-1.5e+30."),
        ("Pass --select a=INDEX --select b=0, or --at.", 'Pass select={"a": INDEX, "b": 0}, or `at`.'),
        ("--at e=1.0 GeV.. matches no plane.", 'at={"e": ("1.0 GeV", None)} matches no plane.'),
        ("Pass --at t=2020-01..2020-12 for years.", 'Pass at={"t": ("2020-01", "2020-12")} for years.'),
        ("--select 3 is neither AXIS=INDEX", 'select="3" is neither AXIS=INDEX'),
        ("--like a.fits has no image.", "For `like`, a.fits has no image."),
        ("Use `hpxtool convert --nside`.", "Use `hpxtool.convert(..., nside=...)`."),
        ("`hpxtool reproject --nside 4 INPUT a.fits`", '`hpxtool.reproject(source, "a.fits", nside=4)`'),
        ("Name an OUTPUT file.", "Name a `target` file."),
    ],
)
def test_wording(message, expected):
    assert for_python(message) == expected


@pytest.mark.parametrize("name", ["a --nside.fits", "x--nside", "--nside/a", "a -n b", "OUTPUT", "a --other b"])
def test_a_name_of_the_user_is_kept(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hpxtool.InputError, match=re.escape(name)):
        hpxtool.info(name)


def test_one_error_has_flags_in_a_command_and_keywords_after_it(tmp_path):
    source = write_map(tmp_path / "map.fits", {"T": index_map(1)}, ORDERING=None)
    for more in ([str(tmp_path / "image.fits")], ["--into", str(tmp_path / "many")]):
        result = CliRunner().invoke(main, ["grid", str(source), *more])
        assert "Pass --ordering ring or --ordering nested." in result.output
    with pytest.raises(hpxtool.InputError) as caught:
        hpxtool.grid(source, tmp_path / "image.fits")
    assert caught.value.args[0].endswith('Pass ordering="ring" or ordering="nested".')
    assert f"{caught.value}" == str(caught.value)


def test_a_pickled_error_is_worded_for_the_process_that_receives_it():
    error = hpxtool.OptionError("Pass --nside 4.")
    error.add_note("more")
    sent = pickle.dumps(error)
    with naming_flags():
        assert str(pickle.loads(sent)) == "Pass --nside 4."
    received = pickle.loads(sent)
    assert (type(received), str(received), received.__notes__) == (hpxtool.OptionError, "Pass nside=4.", ["more"])


def test_info_returns_what_the_command_prints_even_for_a_note_that_quotes_an_error(tmp_path):
    columns = [fits_column("T", index_map(1))]
    other = fits.BinTableHDU.from_columns(columns)
    source = write_hdus(tmp_path / "map.fits", other, table_hdu(columns), primary={"PIXTYPE": "HEALPIX"})
    printed = json.loads(CliRunner().invoke(main, ["info", "--json", str(source)]).stdout)
    assert "--ordering" in " ".join(printed["assumptions"])
    assert hpxtool.info(source) == printed


def test_notes_and_warnings_point_at_the_calling_line(tmp_path):
    source = write_map(tmp_path / "map.fits", {"T": index_map(1)}, ORDERING="RING")
    line = inspect.currentframe().f_lineno + 2
    with pytest.warns((hpxtool.HpxWarning, hpxtool.HpxNotice)) as caught:
        hpxtool.grid(source, tmp_path / "image.fits", ordering="nested", blank=1e300)
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, line)}
    assert any('ordering="nested" overrides' in str(each.message) for each in caught)


def test_a_warning_on_a_worker_thread_points_at_the_caller_in_any_thread():
    def call():
        list(ordered_map([partial(warn, "Pass --nside.")], 2))

    with pytest.warns(hpxtool.HpxWarning, match="`nside`") as caught, ThreadPoolExecutor(1) as user_thread:
        user_thread.submit(call).result()
    assert (caught[0].filename, caught[0].lineno) == (__file__, call.__code__.co_firstlineno + 1)


def test_a_warning_on_a_download_thread_points_at_the_caller_in_the_main_thread():
    thread = threading.Thread(target=warn, args=["Downloading."])

    def jobs():
        thread.start()
        thread.join()
        yield from ()

    line = inspect.currentframe().f_lineno + 2
    with pytest.warns(hpxtool.HpxWarning) as caught:
        list(ordered_map(jobs(), 1))
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)
