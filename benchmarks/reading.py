"""Time and memory of `ssmc_jax.read` on generated files.

    python benchmarks/reading.py [--terms 1000000] [--quick]

Each file is read in a fresh process. The targets: a million terms in under 2 s, and ten times
as many for at most twelve times the time and memory. The exit status is 1 if one is missed.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from ssmc_jax.formats import read

SECONDS_PER_MILLION = 2.0
GROWTH_AT_TEN_TIMES = 12.0
ROWS_PER_PASS = 100_000

# A file's header, and its line from three literals, two endpoints, a whole and a real weight.
MARKET = "%%MatrixMarket matrix coordinate real general\n"
KINDS = {
    "CNF, 3 literals": ("p cnf {variables} {terms}\n", "{0} {1} {2} 0\n"),
    "WCNF, whole weights": ("", "{5} {0} {1} {2} 0\n"),
    "Gset, whole weights": ("{variables} {terms}\n", "{3} {4} {5}\n"),
    "qbsolv, 17-digit weights": ("p qubo 0 {nodes} 0 {terms}\n", "{3} {4} {6!r}\n"),
    "DIMACS graph": ("p edge {variables} {terms}\n", "e {3} {4}\n"),
    "Edges with names, CSV": ("source,target,weight\n", "v{3},v{4},{5}\n"),
    "NetworkX's edge list": ("", "{3} {4} {{'weight': {5}}}\n"),
    "dimod's COO text": ("# vartype=SPIN\n", "{3} {4} {6:f}\n"),
    "Matrix Market": (MARKET + "{variables} {variables} {terms}\n", "{3} {4} {6!r}\n"),
    "Table, CSV of 17-digit weights": None,
    "Table, .npy": None,
}


def generate(path: Path, kind: str, terms: int) -> None:
    random = np.random.default_rng(0)
    if KINDS[kind] is None:
        with open(path, "wb") as file:
            table = random.normal(size=(round(terms**0.5),) * 2)
            return np.save(file, table) if "npy" in kind else np.savetxt(file, table, "%.17g", ",")
    variables = terms // 4
    header, line = KINDS[kind]
    with open(path, "w") as file:
        file.write(header.format(variables=variables, nodes=variables + 1, terms=terms))
        for done in range(0, terms, ROWS_PER_PASS):
            count = min(ROWS_PER_PASS, terms - done)
            signs = random.choice([-1, 1], (3, count))
            literals = random.integers(1, variables + 1, (3, count)) * signs
            # Each pass over the vertices has its own stride, so no pair occurs twice.
            lap, place = np.divmod(np.arange(done, done + count), variables)
            first = place * 7919 % variables
            ends = first + 1, (first + 1 + 5 * lap) % variables + 1
            weights = random.integers(1, 10**6, count), random.normal(size=count)
            columns = (column.tolist() for column in (*literals, *ends, *weights))
            file.writelines(map(line.format, *columns))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure(path: Path, kind: str) -> tuple[float, float]:
    """CPU seconds of one read, and the process's peak memory."""
    start = time.process_time()
    read(path, "matrix" if kind.startswith(("Table", "Matrix")) else None)
    return time.process_time() - start, peak_megabytes()


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(kind: str, terms: int, repeats: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "instance")
        in_fresh_process(generate, path, kind, terms)
        seconds, megabytes = min(in_fresh_process(measure, path, kind) for _ in range(repeats))
        size = path.stat().st_size / 2**20
    print(f"| {kind} | {terms:,} | {size:.0f} | {seconds:.2f} | {megabytes:.0f} |", flush=True)
    return seconds, megabytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--terms", type=int, default=10**6, help="clauses or edges in a file")
    parser.add_argument("--quick", action="store_true", help="one read each, and no larger file")
    options = parser.parse_args()
    repeats = 1 if options.quick else 3
    print("| File | Terms | Size, MiB | CPU seconds | Peak memory, MiB |\n" + "| --- " * 5 + "|")
    results = {kind: report(kind, options.terms, repeats) for kind in KINDS}
    allowed = SECONDS_PER_MILLION * options.terms / 10**6
    met = all(seconds < allowed for seconds, _ in results.values())
    if not options.quick:
        kind = next(iter(KINDS))
        growth = np.divide(report(kind, 10 * options.terms, repeats), results[kind])
        print(f"\nTen times the clauses: {growth[0]:.1f} × the time, {growth[1]:.1f} × the memory")
        met = met and growth.max() <= GROWTH_AT_TEN_TIMES
    print("Targets met" if met else "A target was missed")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
