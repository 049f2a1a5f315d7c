"""What can be learnt about a GPU or a TPU from its compiler alone: `make test-accelerators`.

Without these settings libtpu asks a cloud metadata server about its machine, so they are made
before anything here can import JAX.
"""

import os

os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_SKIP_MDS_QUERY="1",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_WORKER_ID="0",
)
