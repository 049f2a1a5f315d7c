"""SSMC behind other libraries' interfaces."""

from ssmc_jax.interop.sampler import SSMCSampler

__all__ = ["SSMCSampler"]
