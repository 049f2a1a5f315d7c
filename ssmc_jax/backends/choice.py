"""Which layout serves a space: the one place that decides."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ssmc_jax.backends.accelerator.blocks import MatrixBlocks
from ssmc_jax.backends.accelerator.colours import Colours
from ssmc_jax.backends.accelerator.gathers import Gathers
from ssmc_jax.backends.cpu.fields import KeptFields
from ssmc_jax.backends.cpu.lanes import Lanes
from ssmc_jax.backends.cpu.records import is_worth_counting
from ssmc_jax.backends.cpu.sliced import BitSliced
from ssmc_jax.backends.generic import AnySites, AnyStrings, CountedStrings, GraphSites, TreeNodes
from ssmc_jax.backends.interface import Layout, TermLayout
from ssmc_jax.backends.platforms import on_cpu
from ssmc_jax.core.pytrees import Scalar, is_traced, set_fields, static
from ssmc_jax.problems.terms import Terms
from ssmc_jax.spaces import Graph, Hypercube, Landscape, Space, TermSpace, Tree

FORMS = ("auto", "sequential", "colour")
TERM_LAYOUTS = Lanes, KeptFields, BitSliced, Gathers, Colours, MatrixBlocks


class Task(NamedTuple):
    """What a kernel will ask of a layout."""

    form: str | None = None  # of its sweeps; None if it moves one step at a time
    scored: bool = False


def candidates(task: Task, sliced_first: bool) -> list[type[TermLayout]]:
    """For the device at hand, the best first. A problem gets the first that its terms suit."""
    if task.form is None:
        return [Lanes if on_cpu() else Gathers]
    if task.form == "colour" or (task.form == "auto" and not on_cpu()):
        return [MatrixBlocks, Colours]
    return [BitSliced] if sliced_first else [MatrixBlocks if task.scored else KeptFields, BitSliced]


def lay_out(terms: Terms, task: Task) -> TermLayout:
    """Tables for one task alone, in sizes that like instances share."""
    kinds = candidates(task, sliced_first=terms.is_dense and is_worth_counting(terms))
    return next(filter(None, (kind.of(terms, rounded=True) for kind in kinds)))


class LaidOut(TermSpace):
    """A problem's space with tables for every task, since under `jit` none can be built."""

    layouts: dict[str, TermLayout]
    bit_sliced: bool = static()  # whether that layout was asked for, whatever the device

    def __init__(self, terms: Terms, flip_rate: Scalar | None, bit_sliced: bool) -> None:
        super().__init__(terms, flip_rate)
        sliced = bit_sliced or not terms.is_dense
        kinds = (kind for kind in TERM_LAYOUTS if sliced or kind is not BitSliced)
        built = filter(None, (kind.of(terms, rounded=False) for kind in kinds))
        layouts = {type(layout).__name__: layout for layout in built}
        set_fields(self, layouts=layouts, bit_sliced=bit_sliced)


def tightened(tree: Any) -> Any:
    """With every concrete space made quicker to compile. Its draws stay the same."""

    def is_space(node: object) -> bool:
        return isinstance(node, LaidOut)

    def tighten(node: Any) -> Any:
        if not is_space(node) or is_traced(node) or np.ndim(node.offset):
            return node
        return node.replace(layouts={name: x.tightened() for name, x in node.layouts.items()})

    return jax.tree.map(tighten, tree, is_leaf=is_space)


def layout_of(space: Space | Layout, task: Task = Task()) -> Layout:  # noqa: B008
    """A layout stands for itself."""
    if isinstance(space, Layout):
        return space
    if isinstance(space, LaidOut):
        if space.bit_sliced and task.form == "colour":
            raise ValueError(
                "a bit-sliced space has the sequential sweep only: leave bit_sliced out"
            )
        if space.bit_sliced and task.form == "auto":
            task = task._replace(form="sequential")
        kinds = candidates(task, sliced_first=space.bit_sliced)
        layout = next(filter(None, (space.layouts.get(kind.__name__) for kind in kinds)))
        return layout.replace(offset=space.offset, flip_rate=space.flip_rate)
    if task.form is not None and not isinstance(space, Hypercube):
        raise TypeError(f"the sweep needs bit strings, not a {type(space).__name__}")
    if task.form == "colour":
        raise ValueError("colour classes need a space from ssmc.space_of; use form='auto'")
    if isinstance(space, Hypercube):
        kind: type = CountedStrings if isinstance(space, Landscape) else AnyStrings
        return kind(space.variables, np.int32(space.variables), space.flip_rate, space)
    if isinstance(space, Graph):
        return GraphSites(space)
    return TreeNodes(space) if isinstance(space, Tree) else AnySites(space)
