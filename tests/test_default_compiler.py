"""The CPU loops under XLA's default settings, which have aborted or hung on earlier forms."""

import os
import subprocess
import sys

import jax
import numpy as np

import ssmc_jax as ssmc
from ssmc_jax.kernels import Step, Sweep
from tests.instances import random_maxsat


def check_every_loop():
    problem = random_maxsat(0, 40, 170)
    for kernel, sliced in [
        (Step(), False),
        (Sweep(form="colour"), False),
        (Sweep(), False),
        (Sweep(), True),
    ]:
        space, schedule = ssmc.space_of(problem, bit_sliced=sliced), ssmc.schedules.linear(3.0)
        result = ssmc.simulate(
            jax.random.key(0), space, schedule, kernel=kernel, walkers=256, runs=32
        )
        exact = [problem.objective(site) for site in np.asarray(result.sites[:, 0])]
        np.testing.assert_array_equal(result.energies[:, 0], exact)


def test_every_loop_compiles_and_adds_up():
    finished = subprocess.run(
        [sys.executable, "-m", "tests.test_default_compiler"],
        cwd=os.path.dirname(os.path.dirname(__file__)),
        env={**os.environ, "XLA_FLAGS": ""},
        timeout=400,
    )
    assert finished.returncode == 0


if __name__ == "__main__":
    check_every_loop()
