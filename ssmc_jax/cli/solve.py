"""`ssmc solve`: find a good answer to a problem file."""

import argparse
import math
import os
from contextlib import nullcontext
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import TYPE_CHECKING, Any

from ssmc_jax import formats
from ssmc_jax.cli.evaluation import within_the_rules
from ssmc_jax.cli.options import add_problem_arguments, count, read_problem
from ssmc_jax.cli.reports import EvaluationReport, JsonReport, Report
from ssmc_jax.cli.supervisor import supervise

if TYPE_CHECKING:
    from ssmc_jax.problems import Problem

_SAME_IN_PYTHON = "seed time_limit steps method walkers runs selection form threads"
_MOST_DIGITS = 400  # beyond any objective


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, "FILE")

    ending = parser.add_argument_group(
        "when to stop",
        "At the first of these, at a proof, or at Ctrl-C or SIGTERM. Without a time limit or "
        "steps: after about ten seconds, or with --mse only when stopped.",
    )
    ending.add_argument(
        "--time-limit",
        type=_not_negative,
        metavar="SECONDS",
        help="search time, without reading and compiling; inf for none",
    )
    ending.add_argument(
        "--target", type=_exact, metavar="VALUE", help="an objective that is good enough"
    )
    ending.add_argument(
        "--steps", type=count, metavar="N", help="sweeps in all; with the seed, fixes the answer"
    )

    search = parser.add_argument_group("how to search", "Defaults come from the instance.")
    search.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    search.add_argument(
        "--method", choices=("sweep", "step", "birth-death"), default="sweep", help="default: sweep"
    )
    search.add_argument("--walkers", type=count, metavar="N", help="walkers in a population")
    search.add_argument("--runs", type=count, metavar="R", help="populations annealed together")
    search.add_argument(
        "--selection",
        type=_not_negative,
        metavar="X",
        help="the strength of death and respawn; 0 is simulated annealing",
    )
    search.add_argument(
        "--form",
        choices=("auto", "sequential", "colour"),
        default="auto",
        help="sweep one variable or one colour class at a time; default: by back end",
    )
    search.add_argument(
        "--threads", type=count, metavar="N", help="default: one for each core; 1 with --mse"
    )
    search.add_argument("--start", metavar="FILE", help="begin from an earlier answer")
    search.add_argument("--schedule", metavar="FILE", help="anneal along a saved schedule")

    output = parser.add_argument_group("output").add_mutually_exclusive_group()
    output.add_argument("--json", action="store_true", help="print one JSON object")
    output.add_argument(
        "--mse",
        action="store_true",
        help="follow the MaxSAT Evaluation's anytime protocol, on one core and without files",
    )


def run(arguments: argparse.Namespace) -> int:
    report = EvaluationReport if arguments.mse else JsonReport if arguments.json else Report
    with (
        within_the_rules(one_core=arguments.threads in (None, 1))
        if arguments.mse
        else nullcontext()
    ):
        return supervise(partial(_prepare, arguments), report())


def _prepare(arguments: argparse.Namespace) -> tuple["Problem", dict[str, Any]]:
    problem = read_problem(arguments, arguments.start)
    options = {name: getattr(arguments, name) for name in _SAME_IN_PYTHON.split()}
    if arguments.mse and arguments.time_limit is None and arguments.steps is None:
        options["time_limit"] = math.inf
    if arguments.mse and arguments.threads is None:
        options["threads"] = 1
    if (target := arguments.target) is not None:
        from ssmc_jax.problems import ExactDecimal

        options["target"] = int(target) if target == int(target) else ExactDecimal(target)
    if arguments.start is not None:
        options["start"] = formats.read_assignment(arguments.start, problem.variables)
    if arguments.schedule is not None:
        os.stat(arguments.schedule)  # report a missing file before JAX is imported
        from ssmc_jax.schedules import load

        options["schedule"] = load(arguments.schedule)
    return problem, options


def _not_negative(text: str) -> float:
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of 0 or more")


def _exact(text: str) -> Decimal:
    try:
        if (number := Decimal(text)).is_finite() and abs(number.adjusted()) < _MOST_DIGITS:
            return number
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number that an objective could be")
