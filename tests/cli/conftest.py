from subprocess import CompletedProcess

import pytest

from hpxtool.cli.main import main


@pytest.fixture
def call(capfdbinary):
    """Like `support.run`, but in this process, which is far quicker where a test needs no stdin and no workers."""

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(list(map(str, arguments)), prog_name="hpxtool", terminal_width=118)
        return CompletedProcess(arguments, ended.value.code, *capfdbinary.readouterr())

    return call
