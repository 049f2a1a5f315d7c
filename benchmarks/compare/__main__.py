"""Compare ssmc-jax with its peers, and write JSON, a page of tables and plots."""

import argparse
import math
import os
import re
import shlex
import shutil
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.compare import report
from benchmarks.compare.contenders import RESERVED_NAMES
from benchmarks.compare.sections import SECTIONS
from benchmarks.compare.setting import Setting
from benchmarks.compare.workers import usable_cores, use_cores

QUICK_SCALE = 0.05


def peer(text: str) -> tuple[str, list[str]]:
    name, _, command = text.partition("=")
    words = shlex.split(command)
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.+-]*", name) or not words:
        raise argparse.ArgumentTypeError("expected NAME=COMMAND, with a name such as ccls-2015")
    if name in RESERVED_NAMES:
        raise argparse.ArgumentTypeError(f"the name {name!r} is taken")
    if shutil.which(words[0]) is None:
        raise argparse.ArgumentTypeError(f"{words[0]!r} is not a program that can be run")
    return name, words


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="the folder of instances, with its index.csv")
    add("--field", type=Path, metavar="DIR", help="the field suite; default: field, beside DATA")
    add("--out", type=Path, required=True, metavar="DIR", help="sections not rerun are kept")
    add(
        "--only",
        nargs="*",
        choices=SECTIONS,
        default=list(SECTIONS),
        metavar="SECTION",
        help=f"{', '.join(SECTIONS)}; with none, only the page and plots are written again",
    )
    add("--cores", type=int, default=min(2, len(usable_cores())), help="for each side; default: 2")
    add(
        "--peer",
        type=peer,
        action="append",
        default=[],
        metavar="NAME=COMMAND",
        help="a solver that prints 'o OBJECTIVE' lines; {} is the file, which otherwise comes "
        "last, and {seed} a seed",
    )
    add("--half", choices=("tuning", "held-out", "all"), default="all")
    add("--scale", type=float, default=1.0, help="multiplies budgets; 1 takes about 30 minutes")
    add("--quick", action="store_true", help="a few small instances, to see that it all runs")
    options = parser.parse_args()
    if not (options.data / "index.csv").is_file():
        parser.error(f"{options.data} has no index.csv")
    if options.field and not (options.field / "index.csv").is_file():
        parser.error(f"{options.field} has no index.csv")
    if not 1 <= options.cores <= len(usable_cores()):
        parser.error(f"--cores must be from 1 to {len(usable_cores())}")
    if not 0 < options.scale < math.inf:
        parser.error("--scale must be above 0")
    return options


def main() -> int:
    options = parse()
    options.out.mkdir(parents=True, exist_ok=True)
    use_cores(options.cores)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.setdefault("SSMC_CACHE_DIR", str(Path(scratch, "compiled")))
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # a peer has one core
        setting = Setting(
            data=options.data,
            field=options.field or options.data.resolve().parent / "field",
            scratch=Path(scratch),
            cores=options.cores,
            half=options.half,
            scale=options.scale * (QUICK_SCALE if options.quick else 1),
            quick=options.quick,
            commands=dict(options.peer),
        )
        failed = False
        for name in options.only:
            began, rows = time.monotonic(), []
            for row in SECTIONS[name].measure(setting):
                rows.append(row)
                outcome = f"FAILED, {row['error']}" if "error" in row else "done"
                failed |= "error" in row
                print(f"{name}: {row['instance']}, {row['solver']}: {outcome}", file=sys.stderr)
            report.save(options.out, name, rows, setting, time.monotonic() - began)
    print(report.write(options.out))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
