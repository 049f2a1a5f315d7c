"""Arguments that several commands share."""

import argparse
from typing import TYPE_CHECKING

from ssmc_jax import formats
from ssmc_jax.errors import InputError

if TYPE_CHECKING:
    from ssmc_jax.problems import Problem


def add_problem_arguments(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument(
        "file", metavar=name, help="a problem file, plain or compressed, or - for standard input"
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=formats.FORMATS,
        metavar="F",
        help=f"{', '.join(formats.FORMATS)}; the last two must be named, the rest are detected",
    )
    parser.add_argument(
        "--instance", type=count, metavar="K", help="which problem of an OR-Library file, from 1"
    )


def read_problem(arguments: argparse.Namespace, answer_file: str | None) -> "Problem":
    if arguments.file == answer_file == "-":
        raise InputError("standard input can hold the problem or an answer, not both")
    return formats.read(arguments.file, arguments.format, instance=arguments.instance)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)
