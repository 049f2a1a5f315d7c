import numpy as np
import pytest

from ssmc_jax.solver import cache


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
        np.testing.assert_array_equal(cache.compiled(doubled, (values,))(values)[0], 2 * values)
        return bool(traced)

    return run


def test_a_program_is_compiled_once_for_each_shape(run):
    assert [run(), run(), run(4)] == [True, False, True]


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
