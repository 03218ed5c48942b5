"""The commands as processes: pipes, messages, exit codes, and what is left on disk when they fail."""

import gzip
import json
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
from collections import namedtuple

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

import hpxtool
from hpxtool.cli.main import main
from hpxtool.cli.options import SectionedCommand
from tests import support
from tests.support import HPXTOOL, SAMPLES, UNSEEN, index_map, read, run, write_map

IQU = SAMPLES / "iqu_ring.fits"


def assert_fails(result, code, text):
    lines = result.stderr.decode().splitlines()
    assert (result.returncode, result.stdout) == (code, b""), lines
    assert text in lines[-1]
    assert lines[-1].startswith("Error: ")
    assert code == 2 or len(lines) == 1


@pytest.mark.parametrize("command", ["grid", "cubeface --extensions"])
def test_a_pipeline_gives_the_map_back(workspace, command):
    columns = {"T": np.where(index_map(8) % 7, support.noise(8), UNSEEN), "N": index_map(8, np.int32)}
    write_map(workspace.map, columns, ORDERING="NESTED")
    script = f'gzip < "$1" | "$0" -m hpxtool {command} | "$0" -m hpxtool ungrid - - > "$2"'
    result = subprocess.run(["sh", "-ec", script, sys.executable, workspace.map, workspace.back], capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert support.table_bytes(workspace.back) == support.table_bytes(workspace.map)


@pytest.mark.parametrize("command", ["grid --layout upright", "cubeface", "cubeface --faces 12"])
def test_the_other_arrangements_give_the_map_back_through_stdout(call, workspace, command):
    columns = {"T": np.where(index_map(8) % 7, support.noise(8), UNSEEN), "N": index_map(8, np.int32)}
    write_map(workspace.map, columns, ORDERING="NESTED")
    drawn = call(*command.split(), workspace.map)
    workspace.image.write_bytes(drawn.stdout)
    back = call("ungrid", workspace.image)
    workspace.back.write_bytes(back.stdout)
    assert drawn.stderr == back.stderr == b""
    assert support.table_bytes(workspace.back) == support.table_bytes(workspace.map)


def test_a_file_a_pipe_and_gzip_get_the_same_bytes_each_time(call, workspace):
    packed = [workspace.folder / name for name in ("one.fits.gz", "two.FITS.GZ")]
    for start, target in ((call, workspace.image), (call, packed[0]), (run, packed[1])):
        assert start("grid", IQU, target).returncode == 0
    assert packed[0].read_bytes() == packed[1].read_bytes()
    assert (
        gzip.decompress(packed[0].read_bytes())
        == workspace.image.read_bytes()
        == run("grid", stdin=IQU.read_bytes()).stdout
    )
    assert run("grid", IQU, "/dev/stdout").stdout == workspace.image.read_bytes()


@pytest.mark.parametrize("flags", ["-C2 -cg -n -q1 -xn", "-r -ce -q-1", "-x -n -cq", "-xs -r -cg -q6"])
def test_the_flags_of_hpxcvt_mean_the_same(call, workspace, flags):
    write_map(workspace.map, {"A": index_map(4, "f4"), "B": -index_map(4, "f4")}, ORDERING=None, COORDSYS=None)
    support.hpxcvt(workspace.map, workspace.back, *flags.split())
    assert call("grid", *flags.split(), workspace.map, workspace.image).returncode == 0
    (ours, header), (theirs, their_header) = read(workspace.image), read(workspace.back)
    assert_array_equal(ours, theirs)
    assert header["CTYPE1"] == their_header["CTYPE1"]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("grid -n -r", "only one"),
        ("grid -q1 --center 180", "only one"),
        ("grid -xs --layout north", "only one"),
        ("grid -xn --facet4 split", "diagonal layout"),
        ("grid --region 1,2", "three numbers"),
        ("grid --max-size lots", "not a size"),
        ("cubeface --faces 12 --fill mean", "no added points"),
        ("ungrid --partial --full", "only one"),
        ("resample --scheme hexagonal --resolution 6", "multiple of 3"),
    ],
)
def test_bad_usage_exits_2_and_says_why(call, arguments, text):
    assert_fails(call(*arguments.split(), IQU), 2, text)


def test_notes_go_to_stderr_unless_quiet_and_never_beside_an_error(call, workspace):
    write_map(workspace.map, index_map(1), COORDSYS=None)
    assert call("grid", workspace.map).stderr.startswith(b"Note: The header names no frame")
    assert call("grid", "--quiet", workspace.map).stderr == b""
    assert_fails(call("grid", "--max-size", "1K", workspace.map), 1, "above the limit of 1 KiB")


def test_existing_files_are_safe(call, workspace):
    shutil.copy(IQU, workspace.map)
    workspace.image.write_bytes(b"old")
    workspace.image.chmod(0o640)
    workspace.back.symlink_to(workspace.map)
    assert_fails(call("grid", workspace.map, workspace.image), 1, "--overwrite")
    assert_fails(call("grid", "--overwrite", workspace.map, workspace.back), 1, "is the input file")
    assert_fails(call("grid", "--overwrite", "-C9", workspace.map, workspace.image), 1, "no value column")
    assert (workspace.image.read_bytes(), workspace.map.read_bytes()) == (b"old", IQU.read_bytes())
    assert call("grid", "--overwrite", workspace.map, workspace.image).returncode == 0
    assert (read(workspace.image)[0].shape, workspace.image.stat().st_mode & 0o777) == ((320, 320), 0o640)


def test_bad_paths_exit_1(call, workspace):
    assert_fails(call("grid", workspace.folder / "no\x1b[2Jne"), 1, r"no\x1b[2Jne: No such file")
    assert_fails(call("grid", workspace.folder), 1, "it is a folder")
    assert_fails(call("grid", IQU, workspace.folder), 1, "is a folder")
    assert_fails(call("grid", IQU, workspace.folder / "no" / "out.fits"), 1, "folder does not exist")
    assert_fails(call("grid", IQU, workspace.folder / ("x" * 300)), 1, "too long")
    assert_fails(run("grid"), 1, "stdin is empty")
    assert_fails(run("grid", IQU, preexec_fn=lambda: os.close(1)), 1, "stdout is closed")


def test_long_and_foreign_paths_work(call, workspace):
    folder = workspace.folder / ("天空 " * 30) / os.fsdecode(b"\xff'[1]")
    folder.mkdir(parents=True)
    source, target = shutil.copy(IQU, folder / "é.fits"), folder / ("x" * 250 + ".fits")
    assert call("grid", source, target).returncode == 0
    assert target.read_bytes() == workspace.grid(IQU).read_bytes()
    assert json.loads(call("info", "--json", source).stdout)["file"] == str(source)
    assert b"\\udcff" in run("info", source).stdout


def test_an_unwritable_folder_is_an_error(workspace):
    workspace.image.write_bytes(b"old")
    workspace.folder.chmod(0o555)
    # Root writes anywhere, until it gives up that right.
    powerless = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    support.need(not powerless or shutil.which("setpriv"), "setpriv")
    result = subprocess.run([*powerless, *HPXTOOL, "grid", "--overwrite", IQU, workspace.image], capture_output=True)
    workspace.folder.chmod(0o755)
    assert_fails(result, 1, "Permission denied")
    assert [path.read_bytes() for path in workspace.folder.iterdir()] == [b"old"]


@pytest.mark.parametrize(("source", "text"), [(IQU, "Cannot write"), ("-", "temporary copy")])
def test_a_write_that_fails_half_way_leaves_the_older_output(workspace, source, text):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    workspace.image.write_bytes(b"old")
    options = {"preexec_fn": limit_file_size, "env": os.environ | {"TMPDIR": str(workspace.folder)}}
    assert_fails(run("grid", "--overwrite", source, workspace.image, stdin=IQU.read_bytes(), **options), 1, text)
    assert [path.read_bytes() for path in workspace.folder.iterdir()] == [b"old"]


def test_a_full_disk_is_reported_or_foreseen(call, workspace, monkeypatch):
    support.need(os.path.exists("/dev/full"), "/dev/full")  # noqa: PTH110
    assert_fails(call("grid", IQU, "/dev/full"), 1, "No space left")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    workspace.refuses("only 1000 bytes is free.*crop=True.*`region`.*`nside`", source=IQU, error=hpxtool.OutputError)


def test_a_closed_pipe_ends_quietly():
    with subprocess.Popen([*HPXTOOL, "grid", IQU], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.read(6) == b"SIMPLE"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 128 + signal.SIGPIPE)


def test_a_terminal_gets_a_closing_line_but_no_fits(workspace):
    screen, terminal = pty.openpty()
    for stream, arguments in (("stdout", [IQU]), ("stdin", [])):
        streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, stream: terminal}
        result = subprocess.run([*HPXTOOL, "grid", *arguments], **streams)
        assert (result.returncode, f"{stream} is a terminal" in result.stderr.decode()) == (1, True)
    subprocess.run([*HPXTOOL, "grid", IQU, "out.fits"], stderr=terminal, cwd=workspace.folder, check=True)
    assert os.read(screen, 999) == b"Wrote out.fits: 320 x 320 diagonal image, nside 64, 3 columns, 1.2 MiB.\r\n"
    os.close(screen)
    os.close(terminal)


def imported_by(*command_lines):
    """Return the modules that one process has imported after it has run these commands."""
    script = """import sys
from hpxtool.cli.main import main
for line in sys.argv[1:]:
    assert not main(line.split("\\n"), standalone_mode=False)
print(*sys.modules, file=sys.stderr)"""
    lines = ["\n".join(map(str, words)) for words in command_lines]
    result = subprocess.run([sys.executable, "-c", script, *lines], capture_output=True, check=True)
    return set(result.stderr.decode().split())


def test_help_imports_nothing_heavy():
    modules = imported_by(["--help"], *([name, "--help"] for name in main.list_commands(None)))
    assert {"click", "numpy", "astropy", "healpy", "matplotlib"} & modules == {"click"}


@pytest.mark.parametrize("command", ["", *main.list_commands(None)])
def test_help_is_short_and_ends_with_examples(call, command):
    text = call(*command.split(), "--help").stdout.decode()
    assert len(text.splitlines()) <= (30 if command in ("project", "locate") else 75)
    assert "hpxtool" in text.split("Examples:")[1].splitlines()[-1]


def test_a_plain_conversion_imports_only_numpy():
    modules = imported_by(["grid", IQU])
    assert {"numpy", "astropy", "healpy", "tqdm", "requests", "urllib3", "ssl", "h5py"} & modules == {"numpy"}


def test_version(call):
    assert call("--version").stdout.decode() == f"hpxtool, version {hpxtool.__version__}\n"


@pytest.mark.parametrize(("command", "suffix"), [("grid", "fits"), ("cubeface", "npy"), ("reproject", "fits")])
def test_every_command_takes_the_option_that_a_refusal_names(call, workspace, command, suffix):
    write_map(workspace.map, support.noise(8))
    with fits.open(workspace.grid(layout="north"), "update") as hdus:
        hdus[0].data = hdus[0].data[::-1]
    target = workspace.folder / f"out.{suffix}"
    assert_fails(call(command, workspace.image, target), 1, "--trust-wcs")
    assert call(command, "--trust-wcs", workspace.image, target).returncode == 0


def test_ungrid_advises_no_ordering_option_that_it_gives_another_meaning(call, workspace):
    values, target = support.noise(8), workspace.folder / "out.fits"
    write_map(workspace.map, values, ORDERING=None)
    assert_fails(call("ungrid", "--ordering", "nested", workspace.map, target), 1, "-n for nested")
    assert call("ungrid", "-n", workspace.map, target).returncode == 0
    assert fits.getval(target, "ORDERING", 1) == "NESTED"

    write_map(workspace.map, values, ORDERING="SPIRAL")
    assert_fails(call("ungrid", workspace.map), 1, "--ordering nested to `hpxtool convert`")
    assert call("convert", "--overwrite", "--ordering", "ring", workspace.map, target).returncode == 0
    assert_array_equal(fits.getdata(target, 1).field(0).ravel(), values)


def test_the_help_of_cubeface_says_what_ds9_needs(call):
    assert "For DS9, pass --extensions" in " ".join(call("cubeface", "--help").stdout.decode().split())


def test_help_lists_a_commands_own_options_first(call):
    text = call("reproject", "--help").stdout.decode()
    words = ["Options:", "--like", "--nside", "Choosing columns and planes:", "--collapse", "General:", "--overwrite"]
    assert sorted(words, key=lambda word: text.index(f" {word} " if word[0] == "-" else word)) == words


def test_the_command_starts_without_the_signals_and_calls_that_windows_lacks():
    script = "import os, signal; del signal.SIGHUP, signal.SIGPIPE, os.pread; from hpxtool.cli.main import main; main()"
    results = [
        subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
        for arguments in (["grid", "--help"], ["info", IQU])
    ]
    assert results[0].returncode == 0
    assert_fails(results[1], 1, "On Windows, run it in WSL")


def test_an_option_that_is_given_twice_keeps_the_last_with_a_warning(call, workspace):
    result = call("convert", "--quiet", "--nside", 2, "--nside=4", IQU, workspace.back)
    assert result.stderr == b"Warning: --nside takes one value, but was given 2. Only the last is used: 4\n"
    assert read(workspace.back, 1)[1]["NSIDE"] == 4


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("convert --nside 4 --nside 04 --to-ordering nest --to-ordering NESTED -C 1 -C 2 --quiet --quiet", ""),
        ("convert --weight --nside --nside 4 -- --nside 2", ""),
        ("convert --nside x --nside 4", "--nside"),
        ("grid -cg -ce", "-c"),
        ("bin --nside 4 --lon a --lon b", "--lon"),
        ("reproject --like a --like https://ann:secret@127.0.0.1/b?secret", "used: https://127.0.0.1/b\n"),
    ],
)
def test_which_repeated_options_get_a_warning(capsys, arguments, warning):
    name, *words = arguments.split()
    main.get_command(None, name).make_context(name, words)
    printed = capsys.readouterr().err
    assert warning in printed if warning else not printed


@pytest.mark.parametrize("name", main.list_commands(None))
def test_every_command_warns_of_a_repeated_option(name):
    assert isinstance(main.get_command(None, name), SectionedCommand)
