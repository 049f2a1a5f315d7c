"""dimod's polynomials and quadratic models, whose variable type decides what they mean."""

from typing import Any, NamedTuple

from ssmc_jax.core.errors import InputError


class Model(NamedTuple):
    spins: bool
    linear: dict[Any, Any]
    quadratic: dict[Any, Any]
    offset: Any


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


def model_of(thing: Any) -> Model:
    spins = vartype_of(thing) == "SPIN"
    if hasattr(thing, "quadratic"):
        return Model(spins, dict(thing.linear), dict(thing.quadratic), thing.offset)
    if (degree := max(map(len, thing), default=0)) > 2:
        raise InputError(f"the polynomial has degree {degree}: reduce it with dimod.make_quadratic")
    linear = {next(iter(term)): bias for term, bias in thing.items() if len(term) == 1}
    quadratic = {term: bias for term, bias in thing.items() if len(term) == 2}
    return Model(spins, linear, quadratic, thing.get(frozenset(), 0))
