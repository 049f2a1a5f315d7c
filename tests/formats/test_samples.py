import csv
import warnings
from decimal import Decimal

import numpy as np
import pytest

import ssmc_jax as ssmc


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_sample_has_its_listed_outcome(shared, table):
    samples = rows(shared / "inputs/expected.csv")
    assert samples
    for row in samples:
        path = shared / "inputs" / row["file"]
        if row["outcome"] == "refused":
            with pytest.raises(ssmc.InputError, match=row["file"]):
                ssmc.read(path)
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = ssmc.read(path)
        values = [value for value in table(problem) if value is not None]
        best = {"min": min, "max": max}[problem.sense](values, default=None)
        assert best == (Decimal(row["objective"]) if row["objective"] else None), row
        assert bool(caught) == (row["outcome"] == "warned"), row


@pytest.mark.filterwarnings("error")
def test_public_instances_agree_with_a_plain_parser(shared):
    instances = rows(shared / "data/index.csv")
    assert instances
    for row in instances:
        path = shared / "data" / row["file"]
        problem = ssmc.read(path)
        bits = [None, *np.random.default_rng(0).integers(0, 2, problem.variables).tolist()]
        lines = [line.split() for line in path.read_text("latin-1").splitlines()]
        header, *body = (line for line in lines if line and not line[0].startswith("c"))
        if header[0] != "p" and row["sense"] == "min":
            header, body = ["p", "wcnf"], [header, *body]
        body = [list(map(int, line)) for line in body if line[0] != "h"]
        if row["sense"] == "max":
            expected = sum(weight for i, j, weight in body if bits[i] != bits[j])
        else:
            top = int(header[4]) if len(header) == 5 else float("inf")
            clauses = body if header[1] == "wcnf" else [[1, *line] for line in body]
            expected = sum(
                weight
                for weight, *literals, _ in clauses
                if weight < top and not any(bits[abs(x)] == (x > 0) for x in literals)
            )
        assert (problem.sense, problem.objective(bits[1:])) == (row["sense"], expected), row


def test_each_file_of_another_tool_has_its_listed_outcome(shared, table):
    samples = rows(shared / "inputs-other-tools/expected.csv")
    assert samples
    for row in samples:
        asked = shared / "inputs-other-tools" / row["file"], row["format"] or None
        if row["outcome"] == "refused":
            with pytest.raises(ssmc.InputError, match=f"{row['file']}.*{row['names']}"):
                ssmc.read(*asked)
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem = ssmc.read(*asked)
        assert {"min": min, "max": max}[problem.sense](table(problem)) == Decimal(
            row["objective"]
        ), row
        assert bool(caught) == (row["outcome"] == "warned"), row
