"""What XLA refuses is done the plain way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmc_jax.backends.cpu import compiler
from ssmc_jax.backends.indexing import loop


@pytest.fixture
def unknown_release(monkeypatch):
    monkeypatch.setattr(compiler, "_KNOWN", ())
    compiler._passes_trial.cache_clear()
    yield
    compiler._passes_trial.cache_clear()


def summed():
    total = compiler.as_machine_code(lambda x: loop(0, 4, lambda k, sum_: sum_ + x[k], x[0] * 0))
    return jax.jit(lambda x: total(compiler.stored(x)))


def test_an_unknown_release_that_takes_the_marks_gets_them(unknown_release):
    assert "xla_cpu_small_call" in summed().lower(np.arange(4)).as_text()


def test_refused_marks_are_left_out(unknown_release, monkeypatch):
    def refuse(value, **marks):
        raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: unknown attribute")

    monkeypatch.setattr(compiler, "set_xla_metadata", refuse)
    assert summed()(np.arange(4)) == 6


def test_a_refused_option_is_left_out(monkeypatch):
    monkeypatch.setattr(compiler, "_QUICKLY", {"xla_cpu_no_such_option": False})
    assert compiler.compile_quickly(jax.jit(jnp.sum).lower(np.arange(4)))(np.arange(4)) == 6
