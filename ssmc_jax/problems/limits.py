"""How large a problem may be. Anything larger is refused before it is allocated."""

from ssmc_jax.core.errors import InputError

VARIABLES = 100_000_000
TERMS = 500_000_000  # clauses, edges or matrix entries
WEIGHT_DIGITS = 100  # before the decimal point
WEIGHT_PLACES = 350  # after it: enough for the shortest spelling of any float


def check_size(variables: int, terms: int) -> None:
    if variables > VARIABLES:
        raise InputError(f"{variables:,} variables are past the limit of {VARIABLES:,}")
    if terms > TERMS:
        raise InputError(f"{terms:,} clauses or terms are past the limit of {TERMS:,}")
