"""What XLA refuses is done the plain way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssmc_jax import native


@pytest.fixture
def unknown_release(monkeypatch):
    monkeypatch.setattr(native, "_KNOWN", ())
    native._passes_trial.cache_clear()
    yield
    native._passes_trial.cache_clear()


def summed():
    total = native.native(lambda x: native.loop(0, 4, lambda k, sum_: sum_ + x[k], x[0] * 0))
    return jax.jit(lambda x: total(native.computed(x)))


def test_an_unknown_release_that_takes_the_marks_gets_them(unknown_release):
    assert "xla_cpu_small_call" in summed().lower(np.arange(4)).as_text()


def test_refused_marks_are_left_out(unknown_release, monkeypatch):
    def refuse(value, **marks):
        raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: unknown attribute")

    monkeypatch.setattr(native, "set_xla_metadata", refuse)
    assert summed()(np.arange(4)) == 6


def test_a_refused_option_is_left_out(monkeypatch):
    monkeypatch.setattr(native, "_QUICKLY", {"xla_cpu_no_such_option": False})
    assert native.compile_quickly(jax.jit(jnp.sum).lower(np.arange(4)))(np.arange(4)) == 6
