"""The examples of the manual run, print what it shows, and its links lead somewhere."""

import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
EXAMPLES = [
    pytest.param(*match.groups(), id=f"{page.name}-{number}")
    for page in PAGES
    for number, match in enumerate(EXAMPLE.finditer(page.read_text(encoding="utf-8")), 1)
]


@pytest.fixture
def shell(tmp_path):
    """Runs a command beside the samples, with this checkout's hpxtool on the path."""
    (tmp_path / "sample_data").symlink_to(SAMPLES)
    launcher = tmp_path / "bin" / "hpxtool"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m hpxtool "$@"\n')
    launcher.chmod(0o755)
    environment = os.environ | {"PATH": f"{launcher.parent}:{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    return lambda *command: subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(("language", "code", "printed"), EXAMPLES)
def test_examples_run(shell, language, code, printed):
    result = shell(*(["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]), "-c", code)
    assert result.returncode == 0, result.stderr
    assert printed in (None, result.stdout)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = path or page.name
        assert (page.parent / path).is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace("`", "").replace(" ", "-") for heading in headings]


def test_the_shell_completes_options():
    words = {"_HPXTOOL_COMPLETE": "bash_complete", "COMP_WORDS": "hpxtool grid --layout u", "COMP_CWORD": "3"}
    script = "from hpxtool.cli.main import main; main(prog_name='hpxtool')"
    result = subprocess.run([sys.executable, "-c", script], env=os.environ | words, capture_output=True, text=True)
    assert result.stdout == "plain,upright\n"
