"""The built wheel, in an environment that holds only what it declares, away from the checkout."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import ssmc_jax
from tests.instances import random_maxsat


def needed_by(distribution, found):
    for requirement in map(Requirement, distribution.requires or ()):
        wanted = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if wanted and requirement.name not in found:
            found[requirement.name] = metadata.distribution(requirement.name)
            needed_by(found[requirement.name], found)
    return found


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a program of that environment. Dependencies are links to this one's, not downloads."""
    home = tmp_path_factory.mktemp("installed")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", home]
    subprocess.run([*build, Path(__file__).parents[1]], check=True, capture_output=True)
    venv.create(prefix := home / "env", symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", prefix / "bin/python", "install", "--no-index"]
    subprocess.run([*pip, "--no-deps", *home.glob("*.whl")], check=True, capture_output=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    [wheel] = metadata.distributions(path=[str(packages)])
    for dependency in needed_by(wheel, {}).values():
        for top in {file.parts[0] for file in dependency.files} - {"..", "__pycache__"}:
            if not (packages / top).exists():
                (packages / top).symlink_to(dependency.locate_file(top))
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def installed(program, *arguments):
        command = [prefix / "bin" / program, *arguments]
        return subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)

    return installed


def test_the_command_solves(installed, tmp_path):
    ssmc_jax.write(problem := random_maxsat(0, 60, 600), path := tmp_path / "formula.cnf")
    ran = installed("ssmc", "solve", path, "--json", "--steps", "3")
    assert (ran.returncode, ran.stderr) == (0, "")
    answer = json.loads(ran.stdout)
    assert answer["updates"] > 0
    assert answer["objective"] == problem.objective(list(map(int, answer["assignment"])))


def test_every_public_name_loads_without_extras(installed):
    script = (
        "from ssmc_jax import *; import importlib.resources as r; "
        "print(r.files('ssmc_jax').joinpath('py.typed').resolve(strict=True))"
    )
    ran = installed("python", "-c", script)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert "site-packages" in ran.stdout


def test_a_missing_extra_names_its_install_command(installed):
    ran = installed("python", "-c", "from ssmc_jax import SSMCSampler")
    assert "MissingExtraError" in ran.stderr
    assert 'pip install dimod, or pip install ".[dimod]"' in ran.stderr
