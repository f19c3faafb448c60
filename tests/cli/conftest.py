import json
from typing import NamedTuple

import pytest

from petrijax.cli import cache, main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in an empty folder and with no compilation cache."""
    monkeypatch.setattr(cache, "_own_folder", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(command, *args):
        with pytest.raises(SystemExit) as exit_info:
            main([*command.split(), *map(str, args)])
        return Run(exit_info.value.code, *capsys.readouterr())

    return run
