"""Search trees and layered graphs. `ssmc_jax.trees` has their public names."""
