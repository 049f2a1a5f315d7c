"""What only a real process shows: imports, signals, pipes and terminals."""

import json
import os
import signal
import subprocess
import sys

import pytest

import ssmc_jax as ssmc

pty = pytest.importorskip("pty", reason="signals and terminals are tested on POSIX")

PATIENCE = 120  # seconds; a guard against hanging, not a measure of speed

# The solver is replaced by one that gives an answer and then never returns, like a long compile.
STUCK = """
import os, signal, sys, threading
import ssmc_jax.solver
from ssmc_jax.cli.main import main

def stuck(problem, on_improvement, solve=ssmc_jax.solver.solve, **_):
    on_improvement(solve(problem, start=[0] * 60, target=600))
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait()

ssmc_jax.solver.solve = stuck
main()
"""


def line_from(stream, beginning):
    return next(line for line in stream if line.startswith(beginning))


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["--version"], 0), (["solve", "--help"], 0), (["solve", "absent.cnf"], 2)],
)
def test_quick_answers_do_not_import_jax(launch, arguments, status):
    process = launch(*arguments, python=["-X", "importtime"])
    _, err = process.communicate(timeout=PATIENCE)
    imported = {line.split("|")[-1].strip() for line in err.splitlines()}
    assert process.returncode == status
    assert "argparse" in imported
    assert not imported & {"jax", "jaxlib"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_an_endless_search_with_its_best(launch, formula, number):
    process = launch("solve", formula, "--mse")
    announced = line_from(process.stdout, "o ")
    process.send_signal(number)
    *lines, verdict, values = [announced, *process.stdout]
    assert (process.wait(PATIENCE), verdict, process.stderr.read()) == (10, "s SATISFIABLE\n", "")
    cost = ssmc.read(formula).objective(list(map(int, values.split()[1])))
    assert [line for line in lines if line.startswith("o ")][-1] == f"o {cost}\n"


@pytest.mark.parametrize(
    ("mode", "status", "mark"),
    [([], 0, "assignment  "), (["--json"], 0, '"assignment": "'), (["--mse"], 10, "\nv ")],
)
def test_a_signal_is_answered_while_the_solver_is_busy(formula, mode, status, mark):
    command = [sys.executable, "-c", STUCK, "solve", formula, *mode]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (ran.returncode, ran.stderr) == (status, "")
    answer = ssmc.solve(ssmc.read(formula), start=[0] * 60, target=600).assignment
    assert mark + "".join(map(str, answer)) in ran.stdout


def test_a_signal_while_reading_gives_no_answer(launch, tmp_path):
    os.mkfifo(path := tmp_path / "slow")
    process = launch("solve", path, "--json")
    with open(path, "w"):  # returns once the command has begun to read
        process.terminate()
        out, err = process.communicate(timeout=PATIENCE)
    assert (process.returncode, err, json.loads(out)["status"]) == (0, "", "unknown")


def test_a_closed_pipe_ends_an_endless_search_quietly(launch, formula):
    process = launch("solve", "-", "--mse")
    process.stdin.write(formula.read_text())
    process.stdin.close()
    line_from(process.stdout, "o ")
    process.stdout.close()
    assert (process.wait(PATIENCE), process.stderr.read()) == (141, "")


@pytest.mark.thorough
def test_progress_goes_to_a_terminal_and_is_wiped(launch, formula):
    screen, terminal = pty.openpty()
    process = launch("solve", formula, "--json", "--time-limit", "inf", stderr=terminal)
    shown = b""
    while b" updates" not in shown:
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    out, _ = process.communicate(timeout=PATIENCE)
    os.write(terminal, b"\0")
    while not shown.endswith(b"\0"):
        shown += os.read(screen, 4096)
    os.close(screen)
    os.close(terminal)
    *frames, wiped, _ = shown.split(b"\r")
    assert any(b"best " in frame for frame in frames)
    assert wiped.isspace()
    assert json.loads(out)["updates"] > 0


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_no_output_crashes_on_a_consoles_encoding(launch, encoding):
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    out, err = launch("sample", "--help", **options).communicate(timeout=PATIENCE)
    assert "the last beta" in " ".join(out.split()) and not err
    _, err = launch("solve", "问题.cnf", **options).communicate(timeout=PATIENCE)
    assert err.startswith("ssmc: error: \\u95ee\\u9898.cnf")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.thorough
def test_the_evaluation_gets_one_core_and_no_files(launch, formula, tmp_path):
    environment = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    del environment["SSMC_CACHE_DIR"]
    process = launch("solve", formula, "--mse", "--time-limit", 0.1, env=environment, cwd=tmp_path)
    line_from(process.stdout, "o ")
    threads = map(int, os.listdir(f"/proc/{process.pid}/task"))
    assert len(set().union(*map(os.sched_getaffinity, threads))) == 1
    assert process.wait(PATIENCE) == 10 and not list(tmp_path.iterdir())
