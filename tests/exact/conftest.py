import jax
import numpy as np
import pytest

import ssmc_jax as ssmc


@pytest.fixture
def ring():
    step = np.roll(np.eye(4), 1, axis=0)
    return ssmc.Graph(step + step.T, [0, 2, 1, 3])


@pytest.fixture
def doubles():
    with jax.enable_x64(True):
        yield
