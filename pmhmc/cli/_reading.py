"""The flags that say how a table is read."""

import argparse
from collections.abc import Iterable

READ_OPTIONS = ("sep", "decimal", "encoding", "sheet", "missing")


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file leaves a doubt").add_argument
    add("--sep", help="the separator: one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="a workbook's sheet: its name, or its number from 1")
    add(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a further marker of missing values, or '' to turn NA and the like off; repeatable",
    )


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict:
    """Pass on only what was typed, so that each default has one home."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
