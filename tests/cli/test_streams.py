import io
from pathlib import Path

from bayeslm import FitWarning
from bayeslm.cli.console import Console


def test_csv_keeps_its_line_ends_on_windows():
    raw = io.BytesIO()
    windows = io.TextIOWrapper(raw, encoding="cp1252", newline="\r\n")
    Console(windows, quiet=True).print('é,b\r\n1,"x\ny"\r\n', utf8=True)
    assert raw.getvalue() == 'é,b\r\n1,"x\ny"\r\n'.encode()


def test_other_libraries_warnings_are_not_passed_off_as_ours(capsys):
    console = Console(io.StringIO(), quiet=False)
    console.warn("\nArviZ is undergoing a major refactor", FutureWarning)
    console.warn("overflow", RuntimeWarning)
    console.warn("doubt", FitWarning)
    assert capsys.readouterr().err.splitlines() == [
        "bayeslm: warning: RuntimeWarning from another library: overflow",
        "bayeslm: warning: doubt",
    ]
    assert console.doubts == ["doubt"]


def test_names_for_a_file_without_a_header(run):
    header, rows = Path("panel.csv").read_text().split("\n", 1)
    Path("bare.dat").write_text(rows.replace(",", " "))
    Path("named.toml").write_text(
        Path("model.toml").read_text() + f"[data]\nnames = {header.split(',')}"
    )
    right = run("decode model.toml panel.csv --starts 2")
    assert right.status == 0
    assert run(f"decode model.toml bare.dat --starts 2 --names {header}") == right
    assert run("decode named.toml bare.dat --starts 2") == right
    run("fit model.toml bare.dat").fails("--names")
