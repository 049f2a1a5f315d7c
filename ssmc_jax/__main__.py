"""`python -m ssmc_jax` is the `ssmc` command."""

from ssmc_jax.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
