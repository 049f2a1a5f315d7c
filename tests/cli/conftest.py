import subprocess
import sys
from typing import NamedTuple

import pytest

import ssmc_jax as ssmc
from ssmc_jax.cli.main import main
from tests.instances import random_maxsat


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys):
    """Runs a command line in this process, which spares the import of JAX."""

    def run(*arguments):
        return Ran(main(list(map(str, arguments))), *capsys.readouterr())

    return run


@pytest.fixture
def launch():
    """Starts the command as a process, which does not outlive the test."""
    started = []

    def launch(*arguments, python=(), **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, *python, "-m", "ssmc_jax", *map(str, arguments)]
        started.append(subprocess.Popen(command, text=True, **pipes | options))
        return started[-1]

    yield launch
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def file(tmp_path):
    def file(text, name="problem"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return file


@pytest.fixture(scope="session")
def formula(tmp_path_factory):
    """Too large to enumerate, and too dense to satisfy or to prove anything about."""
    path = tmp_path_factory.mktemp("cli") / "formula.cnf"
    ssmc.write(random_maxsat(0, 60, 600), path)
    return path
