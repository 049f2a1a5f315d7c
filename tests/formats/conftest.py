import io
import itertools

import pytest

import ssmc_jax as ssmc


@pytest.fixture(scope="session")
def parse():
    """Reads a problem from bytes or a string."""

    def parse(content, format=None, **options):
        data = content.encode() if isinstance(content, str) else content
        return ssmc.read(io.BytesIO(data), format, **options)

    return parse


@pytest.fixture(scope="session")
def table():
    """Lists the objective of every assignment in order, with None for an infeasible one."""

    def table(problem):
        every = itertools.product((0, 1), repeat=problem.variables)
        return [problem.objective(bits) if problem.is_feasible(bits) else None for bits in every]

    return table
