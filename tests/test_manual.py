"""Every Python example of the manual runs, a page at a time, and so does every `ssmc` command."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import ssmc_jax as ssmc
from tests.instances import random_maxsat, torus

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# What a command gets on top, to end soon. Those left out run whole in `make test-thorough`, or in
# tests of their own.
SHORTER = {
    "demo": "",
    "check": "",
    "solve": "--time-limit 0.1",
    "sample": "--runs 2 --walkers 16",
    "tune": "--iterations 1 --runs 2 --trials 4",
}


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = (line for block in examples(page, "sh") for line in block.splitlines())
    return [
        line.partition(" #")[0] for line in lines if re.match(f"ssmc ({'|'.join(SHORTER)})", line)
    ]


@pytest.mark.parametrize("page", [x for x in PAGES if examples(x, "python")], ids=lambda x: x.stem)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)  # there is no cluster
    names = {"__name__": "example"}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        for example in examples(page, "python"):
            exec(compile(example.replace("runs=10**9", "runs=8"), page.name, "exec"), names)
    plt.close("all")
    assert names["ssmc"] is ssmc


def test_the_schedule_file_loads(tmp_path):
    (example,) = examples(ROOT / "docs/tuning.md", "json")
    (path := tmp_path / "schedule.json").write_text(example)
    assert ssmc.schedules.load(path).beta(100.0) == pytest.approx(9)


@pytest.mark.parametrize("page", [x for x in PAGES if commands(x)], ids=lambda x: x.stem)
def test_commands_run(page, tmp_path):
    for name in ("problem.wcnf", "problem.wcnf.xz", "a.cnf", "b.cnf", "c.cnf", "d.cnf"):
        ssmc.write(random_maxsat(0, 30, 200), tmp_path / name)
    for name in ("G1", "G11", "chain.txt"):
        ssmc.write(ssmc.problems.maxcut(torus(3)), tmp_path / name)
    (tmp_path / "friends.csv").write_text("source,target\na,b\nb,c\n")
    (tmp_path / "Q.csv").write_text("1,-3\n0,1\n")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for line in commands(page):
        line, options = f"{line} {SHORTER[line.split()[1]]}", {"env": os.environ | {"PATH": path}}
        done = subprocess.run(
            line, shell=True, cwd=tmp_path, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, (line, done.stderr)
