"""`pmhmc run`: the Snakemake workflow, from any folder."""

import argparse
import json
import os
import sys

from pmhmc.cli._options import add_data_option, data_paths


def _cores(text: str) -> str:
    if text != "all" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"expected a positive number or 'all', not {text!r}")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="a YAML file, or a shipped config: demo")
    parser.add_argument(
        "-c",
        "--cores",
        type=_cores,
        default="all",
        metavar="N",
        help="local workers (default: all)",
    )
    add_data_option(parser)
    parser.add_argument(
        "-n", "--dry-run", action="store_true", help="check the config and show what would be done"
    )
    parser.add_argument("--tables", action="store_true", help="print the tables too")


def run(arguments: argparse.Namespace) -> int:
    from pmhmc.cli.workflow import Run
    from pmhmc.grid.config.loading import Request
    from pmhmc.grid.config.shipped import SHIPPED, find_config

    request = Request(str(find_config(arguments.config)), data_paths(arguments.data))
    current = Run.of(request)  # the Snakefile is handed this same object
    if arguments.dry_run:
        print(current.describe(), file=sys.stderr)
        return 0
    current.show_tables = arguments.tables
    current.claim_folder()
    if current.is_up_to_date:
        print(f"{current.folder.path}: no cell to run.", file=sys.stderr)

    from snakemake.cli import args_to_api, parse_args

    # A user's profile is for their own workflows. It may send rules to a queue, or not exist.
    os.environ.pop("SNAKEMAKE_PROFILE", None)
    # The config goes by name: Snakemake's own reader takes neither UTF-16 nor tabs.
    settings = {"file": request.file, "data": request.data}
    parser, options = parse_args(
        [
            *("--snakefile", str(SHIPPED / "Snakefile"), "--cores", arguments.cores),
            *("--workflow-profile", "none", "--nolock", "--rerun-incomplete", "--quiet", "all"),
            "--config",
            *(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()),
        ]
    )
    # Snakemake calls no hook when it has nothing to do, or when it fails outside a rule.
    if args_to_api(options, parser):
        current.on_success()
    else:
        current.on_error()
    return 0
