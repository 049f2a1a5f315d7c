"""The variable type of dimod's models, which decides what they mean."""

from typing import Any

from ssmc_jax.core.errors import InputError


def vartype_of(thing: Any) -> str | None:
    """The name of the one type that the variables of a dimod model have; None for other things."""
    if not hasattr(thing, "vartype"):
        return None
    if not callable(thing.vartype):
        return getattr(thing.vartype, "name", None)
    if hasattr(thing, "constraints"):
        raise InputError("a constrained model needs penalties: convert it with dimod.cqm_to_bqm")
    kinds = {thing.vartype(variable).name for variable in thing.variables} or {"BINARY"}
    if kinds not in ({"SPIN"}, {"BINARY"}):
        raise InputError(
            f"the model's variables are {', '.join(sorted(kinds))}: they must be all BINARY or "
            "all SPIN"
        )
    return kinds.pop()
