"""`ssmc tune`: learn a schedule on some instances, for `ssmc solve --schedule`."""

import argparse
import json
import os
from pathlib import Path

from ssmc_jax import formats
from ssmc_jax.cli.messages import one_line, tell
from ssmc_jax.cli.options import add_format, adder, count
from ssmc_jax.cli.progress import ProgressLine
from ssmc_jax.cli.reports import print_table
from ssmc_jax.core.errors import InputError

_PASSED_ON = ("method", "sweeps", "knots", "target", "gradient", "walkers", "runs", "iterations")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = adder(parser)
    add("files", str, "FILE", "problems like those the schedule is meant for", nargs="+")
    add("--out", str, "JSON", "where to write the schedule", required=True)
    add_format(parser, instance=False)
    add("--method", str, None, "default: sweep", choices=("sweep", "step"), default="sweep")
    meaning = "raise the chance of reaching this objective, given once or once for each file; "
    meaning += "by default the mean objective is improved"
    add("--target", float, "VALUE", meaning, action="append")
    add("--schedule", str, "JSON", "begin at this schedule, not the solver's default")
    add("--sweeps", count, "N", "a run's length; default: 100", default=100)
    add("--walkers", count, "N", "in a run; default: 16", default=16)
    add("--runs", count, "R", "a file an iteration; default: 32", default=32)
    add("--iterations", count, "N", "default: 50", default=50)
    add("--knots", count, "K", "values to learn; default: 9", default=9)
    kinds = "perturbed", "score", "lineage", "exact"
    meaning = "default: perturbed; score and lineage are for the sweep, exact for the step"
    add("--gradient", str, None, meaning, choices=kinds, default="perturbed")
    add("--seed", int, "S", "default: 0", default=0)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.epilog = "Ctrl-C writes the schedule learned so far."


def run(arguments: argparse.Namespace) -> int:
    _require_writable(Path(arguments.out), arguments.files)
    problems = [formats.read(file, arguments.format) for file in arguments.files]

    import jax

    from ssmc_jax import schedules
    from ssmc_jax.tuning.shapes import tune_shape

    start = None if arguments.schedule is None else schedules.load(arguments.schedule)
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    progress, learned = ProgressLine(wanted=True), []

    def note(iteration: int, value: float, schedule: schedules.Schedule) -> None:
        learned.append(schedule)
        progress.say(f"iteration {iteration + 1} of {arguments.iterations} | {value:.6g}")

    try:
        key = jax.random.key(arguments.seed % 2**32)
        history = tune_shape(key, problems, start, on_iteration=note, **options).history
    except KeyboardInterrupt:
        if learned:
            schedules.save(learned[-1], arguments.out)
            tell(f"stopped; {arguments.out} holds the schedule after {len(learned)} iterations")
        raise
    except ValueError as error:
        raise InputError(str(error)) from error
    finally:
        progress.clear()
    schedules.save(learned[-1], arguments.out)
    objective = "energy" if arguments.target is None else "success"
    if arguments.json:
        summary = {"schedule": arguments.out, "objective": objective, "history": history.tolist()}
        print(json.dumps(summary))
        return 0
    meaning = {"energy": "mean, in units of a typical flip", "success": "probability"}[objective]
    change = f"{history[0]:.6g} at first, {history[-1]:.6g} at last ({meaning})"
    print_table({objective: change, "schedule": one_line(arguments.out)})
    return 0


def _require_writable(out: Path, inputs: list[str]) -> None:
    """Checked first, so that no tuning is lost."""
    writable = out.parent.is_dir() and os.access(out if out.exists() else out.parent, os.W_OK)
    if out.is_dir() or not writable:
        raise InputError(f"{out}: cannot be written; give --out a file in a writable folder")
    if out.exists() and any(os.path.exists(file) and out.samefile(file) for file in inputs):
        raise InputError(f"{out}: this is one of the problems; give --out another name")
