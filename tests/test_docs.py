"""The examples in the manual run and print what it shows, and its links lead somewhere.

An `sh` or `python` block is an example, and a `text` block directly after it is its expected output. A `shell` block
is not run. The examples of one page run in order in one folder, as they would for a reader.
"""

import os
import re
import shlex
import subprocess
import sys
import warnings

import pytest

from hpxtool.cli.main import main
from tests.support import ROOT, SAMPLES

MANUAL = sorted(page for page in (ROOT / "docs").rglob("*.md") if "_build" not in page.relative_to(ROOT).parts)
PAGES = [ROOT / "README.md", SAMPLES / "README.md", *MANUAL]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
CODE_BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
SHELL_SYNTAX = re.compile(r"[|<>*?;&$`]")


def read(page):
    return page.read_text(encoding="utf-8")


def page_name(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def reader_folder(tmp_path, monkeypatch):
    """Work in an empty folder that has the sample data, with this checkout's hpxtool on the path."""
    (tmp_path / "sample_data").symlink_to(SAMPLES)
    launcher = tmp_path / "bin" / "hpxtool"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m hpxtool "$@"\n')
    launcher.chmod(0o755)
    monkeypatch.setenv("PATH", str(launcher.parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.chdir(tmp_path)


def run_in_bash(code):
    assert subprocess.run(["bash", "-eo", "pipefail", "-c", code]).returncode == 0, code


def commands(code):
    """Return the commands of a shell example. Continued lines are joined, and a here-document stays in its command."""
    found = re.findall(r"^.*<<'?END'?\n(?s:.*?)^END$|^.+", code.replace("\\\n", "").replace("|\n", "|"), re.MULTILINE)
    without_comments = (text if "<<" in text else re.sub(r"(^|\s)#.*", "", text).strip() for text in found)
    return list(filter(None, without_comments))


def run_shell_example(code, monkeypatch):
    """Run plain hpxtool commands in this process, because imports take most of the time of a small conversion."""
    for line in commands(code):
        expanded = os.path.expandvars(line)
        if assignment := re.fullmatch(r"(\w+)=([\w./]+)", line):
            monkeypatch.setenv(*assignment.groups())
        elif line.startswith("hpxtool ") and not SHELL_SYNTAX.search(expanded):
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(expanded)[1:], prog_name="hpxtool")
            assert stop.value.code == 0, line
        else:
            run_in_bash(line)


@pytest.mark.usefixtures("reader_folder")
@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(read(page))], ids=page_name)
def test_examples_run(page, capfd, monkeypatch):
    for example in EXAMPLE.finditer(read(page)):
        language, code, expected = example.groups()
        if language == "sh":
            run_shell_example(code, monkeypatch)
        else:
            with warnings.catch_warnings(action="default"):
                exec(compile(code, page_name(page), "exec"), {})
        assert expected in (None, capfd.readouterr().out), code


def anchors(page):
    headings = re.findall(r"^#+ (.*)", CODE_BLOCK.sub("", read(page)), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", CODE_BLOCK.sub("", read(page))):
        target = page.parent / path if path else page
        assert target.is_file()
        assert not anchor or anchor in anchors(target)


def test_the_shell_completes_options():
    words = {"_HPXTOOL_COMPLETE": "bash_complete", "COMP_WORDS": "hpxtool grid --layout u", "COMP_CWORD": "3"}
    script = "from hpxtool.cli.main import main; main(prog_name='hpxtool')"
    result = subprocess.run([sys.executable, "-c", script], env=os.environ | words, capture_output=True, text=True)
    assert result.stdout == "plain,upright\n"
