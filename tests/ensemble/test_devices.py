"""Two real processes of two CPU devices each. Run as a module, this file is one of them."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("quick_compilation")


def search_rows(**options):
    import jax

    import ssmc_jax as ssmc
    from tests.toys import numbers

    search = ssmc.trees.Search(ssmc.trees.waterfall(6), "independent", walkers=4)
    kept = {"p": ssmc.reducers.successes("reached"), "site": ssmc.reducers.mean("site")}
    return numbers(ssmc.sample(jax.random.key(1), search, kept, chunk=200, **options))


def simulation_rows():
    """Its doubles, which singles cannot hold, must reach every process alike."""
    import jax

    import ssmc_jax as ssmc
    from tests.toys import numbers

    space = ssmc.Graph([[0, 0.1], [0.3, 0]], [0.1, 0.7])
    run = ssmc.Simulation(space, ssmc.schedules.linear(1.1), walkers=2, dt=0.1)
    kept = {"sites": ssmc.reducers.histogram("sites", 2)}
    return numbers(ssmc.sample(jax.random.key(1), run, kept, runs=40))


def work(address, process, folder):
    import jax

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    own = f"{folder}/{process}"  # as if the hosts shared no disk
    found = {"devices": jax.device_count(), "start": search_rows(runs=301, checkpoint=own)}
    found["resumed"] = search_rows(runs=1001, checkpoint=own)
    found["simulated"] = simulation_rows()
    found["timed"] = search_rows(time_limit=0.05 if process == 0 else 1000)
    try:
        search_rows(runs=301, checkpoint=f"{folder}/absent/job")
    except OSError as error:
        found["error"] = error.strerror
    if process == 1:
        found["local"] = search_rows(runs=1001, devices=jax.local_devices())
    Path(f"{own}.json").write_text(json.dumps(found))
    jax.distributed.shutdown()


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives on Windows")
@pytest.mark.thorough
def test_devices_and_processes_change_no_digit(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.ensemble.test_devices", address, tmp_path]
    workers = [subprocess.Popen([*command, k], cwd=Path(__file__).parents[2]) for k in "01"]
    try:
        alone = search_rows(runs=1001)
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (json.loads((tmp_path / f"{k}.json").read_text()) for k in "01")
    assert second.pop("local") == first["resumed"] == alone
    assert first == second and first["simulated"] == simulation_rows()
    assert first["devices"] == 4 and first["timed"]["stopped_by"] == "time_limit"
    assert "cannot write the checkpoint" in first["error"]
    assert (tmp_path / "0").exists() and not (tmp_path / "1").exists()


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[3]), sys.argv[2])
