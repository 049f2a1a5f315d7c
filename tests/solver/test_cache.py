import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax.solver.engine import cache
from tests.instances import random_maxsat


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Calls a small program as a new process would, and says whether it had to be traced."""
    monkeypatch.setenv("SSMC_CACHE_DIR", str(tmp_path))

    def run(size=3):
        traced, values = [], np.arange(size, dtype=np.int32)

        def doubled(values):
            traced.append(True)
            return 2 * values

        monkeypatch.setattr(cache, "_loaded", {})
        program = cache.Program(doubled, (values,), double=False)
        program.load()
        np.testing.assert_array_equal(program(values)[0], 2 * values)
        return bool(traced)

    return run


def test_a_program_is_compiled_once_for_each_shape(run):
    assert [run(), run(), run(4)] == [True, False, True]


def test_a_search_that_ended_while_it_waited_compiles_nothing(monkeypatch):
    stop, load, waiting, compiled = threading.Event(), cache.Program.load, [], []

    def stopping(program, halt):
        waiting.append(threading.current_thread())
        stop.set()
        load(program, halt)

    monkeypatch.setattr(cache, "_loaded", {})
    monkeypatch.setattr(cache.Program, "load", stopping)
    monkeypatch.setattr(cache.Program, "_stored_or_new", lambda _, path: compiled.append(path))
    with cache._compiling:
        ssmc.solve(random_maxsat(0, 40, 400), stop=stop)
    waiting[0].join()
    assert not compiled


def test_a_loaded_program_does_not_wait_for_another(monkeypatch):
    example = (np.ones(3, "f"),)
    cache.Program(abs, example, False).load()
    monkeypatch.setattr(cache, "_compiling", None)
    (program := cache.Program(abs, example, False)).load()
    assert program(-example[0])[0].sum() == 3


def test_a_damaged_program_is_replaced(run, tmp_path):
    run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert [run(), run()] == [True, False]


def test_a_folder_that_anyone_can_write_is_not_used(run, tmp_path):
    tmp_path.chmod(0o777)
    assert [run(), run()] == [True, True]
    assert not list(tmp_path.iterdir())


def test_an_unusable_folder_only_costs_time(run, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SSMC_CACHE_DIR", str(tmp_path / "file" / "below"))
    assert run()


def test_a_program_that_loads_but_fails_is_replaced(run, monkeypatch):
    def broken(*arguments):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function f not found")

    run()
    with monkeypatch.context() as patch:
        patch.setattr(cache.serialize_executable, "deserialize_and_load", lambda *_, **__: broken)
        assert run()
    assert not run()


def test_a_compiler_setting_is_part_of_the_key(run):
    run()
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert run()
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert not run()


@pytest.mark.thorough
def test_jaxs_own_cache_may_be_warm_while_ours_is_cold(tmp_path):
    script = (
        "import numpy as np, jax.numpy as jnp; from ssmc_jax.solver.engine.cache import Program\n"
        "def waves(x): print('traced'); return jnp.sin(x).sum()\n"
        "program = Program(waves, (x := np.ones(9, 'f'),), False)\n"
        "program.load(); print(program(x)[0] > 7)"
    )
    jaxs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def output(ours):
        environment = os.environ | jaxs | {"SSMC_CACHE_DIR": ours}
        return subprocess.check_output(
            [sys.executable, "-c", script], env=environment, text=True
        ).split()

    ours = str(tmp_path / "ours")
    assert [output(""), output(ours), output(ours)] == [["traced", "True"]] * 2 + [["True"]]
