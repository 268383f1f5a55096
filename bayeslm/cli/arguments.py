"""The commands' arguments. This module imports nothing slow."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from bayeslm import __version__
from bayeslm.errors import suggest

METHODS = ("ml", "map", "posterior")
#: The flags that stand in for keys of a model file's [data] table.
COLUMN_FLAGS = ("id", "time", "weights", "cluster", "sampling_weights", "strata", "psu")
FILE_FLAGS = ("sep", "encoding", "decimal", "na_values", "sheet", "dayfirst", "names")


class UsageError(Exception):
    """The arguments have no meaning as given."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _whole(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", text) or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number of at least {least}")
        return int(text)

    return read


def _counts(text: str) -> list[int]:
    counts: list[int] = []
    for piece in text.split(","):
        found = re.fullmatch(r" *([1-9][0-9]{0,2})(?:-([0-9]{1,3}))? *", piece)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else ()
        if not span:
            raise argparse.ArgumentTypeError("give numbers such as 1-4 or 2,3,5")
        counts += span
    return counts


def _codes(text: str) -> list[str]:
    return text.split(",")


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _sheet(text: str) -> str | int:
    # Longer numbers are names: sheets are often called after years.
    return int(text) if re.fullmatch(r"[0-9]{1,2}", text) else text


def _add_source(parser: _Parser, name: str, what: str, data: str) -> None:
    parser.add_argument("source", metavar=name, type=Path, help=what)
    parser.add_argument("data", metavar="DATA", type=Path, nargs="?", help=data)
    add = parser.add_argument_group("reading the data (these replace keys of [data])").add_argument
    add("--id", metavar="COLUMN", help="the subjects")
    add("--time", metavar="COLUMN", help="the occasions")
    add("--weights", metavar="COLUMN", help="frequency weights")
    add("--cluster", metavar="COLUMN", help="groups of subjects")
    add("--sampling-weights", metavar="COLUMN", help="a survey's weights")
    add("--strata", metavar="COLUMN", help="a survey's strata")
    add("--psu", metavar="COLUMN", help="a survey's sampling units, within their strata")
    add("--sep", type=_separator, help="the character between columns, or tab")
    add("--encoding", help="such as utf-8 or cp1252")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add(
        "--na-values",
        metavar="CODES",
        type=_codes,
        action="extend",
        help="such as --na-values=-9,refused",
    )
    add("--sheet", type=_sheet, help="a workbook's sheet, by name or by position from 0")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--names", metavar="LIST", help="the columns of a file with no header, such as id,time,y")


def _add_search(parser: _Parser) -> None:
    parser.add_argument("--seed", metavar="N", type=_whole(0), default=1, help="default: 1")
    parser.add_argument(
        "--starts", metavar="N", type=_whole(1), help="starts of EM (default: ten a state, or more)"
    )


def _add_out(parser: _Parser, name: str, what: str) -> None:
    parser.add_argument("--out", metavar=name, type=Path, help=what)
    parser.add_argument("--overwrite", action="store_true", help="let --out replace files")


def _add_estimators(parser: _Parser, method: str) -> None:
    add = parser.add_argument
    add("--method", choices=[*METHODS, "all"], default=method, help=f"default: {method}")
    _add_search(parser)
    add("--draws", metavar="N", type=_whole(1), default=1000, help="in a chain (default: 1000)")
    add("--chains", metavar="N", type=_whole(1), default=4, help="default: 4")
    add("--flat", action="store_true", help="MAP without priors, which equals ML")
    _add_out(parser, "DIR", "write the results, tables and plots in this folder")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(
        prog="bayeslm", description="Latent Markov models for panel data.", allow_abbrev=False
    )
    top.add_argument("--version", action="version", version=f"bayeslm {__version__}")
    listing = top.add_subparsers(metavar="COMMAND", required=True)
    parsers = {
        name: listing.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in {
            "fit": "Fit the model in a model file.",
            "select": "Compare numbers of states or classes.",
            "decode": "Write each subject's state at each occasion, as CSV.",
            "simulate": "Write a simulated panel, as CSV.",
            "summary": "Print saved results.",
            "demo": "Fit a simulated panel by all three methods, beside the truth.",
        }.items()
    }
    fit, select, decode, simulate, summary, demo = parsers.values()
    data = "a text, Excel, Stata, SPSS or Parquet file (default: what the model file names)"
    _add_source(fit, "MODEL", "a model file (TOML)", data)
    _add_estimators(fit, "ml")
    _add_estimators(demo, "all")

    _add_source(select, "MODEL", "a model file (TOML)", data)
    select.add_argument(
        "--states", metavar="LIST", type=_counts, default="1-5", help="default: 1-5"
    )
    select.add_argument("--classes", metavar="LIST", type=_counts, help="such as 1-3 or 2,4")
    select.add_argument(
        "--criterion",
        choices=["bic", "aic", "sabic", "evidence", "loo"],
        default="bic",
        help="default: bic",
    )
    _add_search(select)
    _add_out(select, "DIR", "write the table, its plot and the best fit in this folder")

    either = "a saved result, or a model file to fit by maximum likelihood first"
    _add_source(decode, "SOURCE", either, "the subjects to decode (default: the fitted ones)")
    decode.add_argument(
        "--method",
        choices=["viterbi", "local", "filter"],
        default="viterbi",
        help="default: viterbi",
    )
    _add_search(decode)

    either = "a saved result, or a model file with a [simulate] table"
    _add_source(simulate, "SOURCE", either, "the subjects and covariates to draw for")
    simulate.add_argument("--subjects", metavar="N", type=_whole(1), help="how many to draw")
    simulate.add_argument("--times", metavar="N", type=_whole(1), help="how many occasions")
    simulate.add_argument("--seed", metavar="N", type=_whole(0), help="fixes the draw")

    summary.add_argument("results", metavar="RESULT", type=Path, nargs="+", help="saved results")
    for parser in (decode, simulate):
        _add_out(parser, "FILE", "write this file in place of standard output")
    for parser in (fit, select, summary, demo):
        parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    for name, parser in parsers.items():
        parser.add_argument("--quiet", action="store_true", help="no progress bars or notes")
        parser.set_defaults(command=name)
    return top, parsers


def parse(words: Sequence[str]) -> argparse.Namespace:
    """Raises `UsageError`, or `SystemExit` after printing help or the version."""
    top, parsers = _parsers()
    if not words or words[0] not in parsers:
        if words and words[0].startswith("-"):
            top.parse_args(words)
        hint = suggest(words[0], parsers) if words else ""
        raise UsageError(f"give one of the commands {', '.join(parsers)}.{hint}")
    parser = parsers[words[0]]
    # Only this way of parsing finds an optional DATA that comes after a flag.
    options, unknown = parser.parse_known_intermixed_args(words[1:])
    if unknown:
        flags = [f"--{name.replace('_', '-')}" for name in vars(options)]
        parser.error(f"unknown argument {unknown[0]}.{suggest(unknown[0], flags)}")
    if getattr(options, "flat", False) and options.method not in ("map", "all"):
        parser.error("--flat applies to MAP; add --method map")
    return options
