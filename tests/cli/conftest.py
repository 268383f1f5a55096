from pathlib import Path
from typing import NamedTuple

import pytest

from bayeslm.cli import main

MODEL = """
[model]
states = 2
measurement = [{ family = "categorical", items = ["y"], levels = ["no", "yes"] }]
"""
DESIGN = """
[simulate]
subjects = 200
times = 5

[simulate.params]
initial = [0.6, 0.4]
transition = [[0.8, 0.2], [0.1, 0.9]]
response_y = [[0.9, 0.1], [0.1, 0.9]]
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def fails(self, text, status=1):
        """It printed nothing but one line of error, with ``text`` in it."""
        assert (self.status, self.out, self.err.count("\n")) == (status, "", 1), self
        assert text in self.err and "unexpected" not in self.err


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with model.toml, design.toml and a panel.csv drawn from it."""

    def call(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        kept = [line for line in err.splitlines(True) if "compiling" not in line]
        return Run(status, out, "".join(kept))

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BAYESLM_DEBUG", raising=False)
    Path("model.toml").write_text(MODEL)
    Path("design.toml").write_text(MODEL + DESIGN)
    assert call("simulate design.toml --out panel.csv").status == 0
    return call
