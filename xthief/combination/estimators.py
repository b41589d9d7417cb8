"""From the arguments `structure`, `shrink` and `covariance` to a W, and back to its name."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xthief.arrays import Floats, Ints
from xthief.covariance.blocks import group_by_block
from xthief.covariance.shrinkage import (
    SHRINKAGE,
    UNSHRUNK,
    CovarianceEstimator,
    Custom,
    Rule,
    RuleName,
    check_covariance,
)
from xthief.covariance.structures import STRUCTURES, StructureName
from xthief.exceptions import XthiefError, choose, listing
from xthief.panel.memory import check_memory
from xthief.panel.packing import canonical
from xthief.solver.batch import Estimator
from xthief.solver.columns import Columns

StructureChoice: TypeAlias = StructureName | Literal["be", "bn", "bz", "wls", "wlsh", "bu"]
Shrink: TypeAlias = (
    RuleName | Literal["shr", "cc", "sam"] | Callable[..., Floats] | CovarianceEstimator | None
)
Form: TypeAlias = Literal["structural", "projection"]

STRUCTURE_NAMES = {name: name for name in STRUCTURES} | {
    "be": "by_expert",
    "bn": "by_node",
    "bz": "by_zone",
    "wls": "diagonal",
    "wlsh": "diagonal",
    "bu": "bottom_up",
}
SHRINK_NAMES = {name: name for name in SHRINKAGE} | {
    "shr": "linear",
    "cc": "constant_correlation",
    "sam": "none",
}
_RULES = SHRINKAGE | {"none": UNSHRUNK}
_SHORT = {"linear": "shr", "constant_correlation": "cc", "none": "sam"}
_SUFFIXES = {"full": "", "by_expert": "_be", "by_node": "_bn", "by_zone": "_bz"}

LARGEST_MATRIX = 10_000
# The rolling sums, the day's moments, the estimate and its factor.
_COPIES_OF_W = 16


def estimator(structure: str = "by_expert", shrink: Shrink | str = "linear") -> Estimator:
    """The estimator of these arguments. A structure with its own estimate ignores `shrink`."""
    chosen = STRUCTURES[choose("structure", structure, STRUCTURE_NAMES)]
    if not isinstance(shrink, str | None) and (callable(shrink) or hasattr(shrink, "fit")):
        rule = Rule(Custom(shrink, name_of(shrink), pd.DataFrame))
    else:
        rule = UNSHRUNK if shrink is None else _RULES[choose("shrink", shrink, SHRINK_NAMES)]
    return Estimator(chosen, None if chosen.prior else chosen.rule or rule)


def name_of(option: Any, *, as_given: bool = False) -> str:
    """A value of `shrink` or another option as text. The user's estimator has its own name."""
    if option is None:
        return "none"
    if not (callable(option) or hasattr(option, "fit")):
        return str(option) if as_given else SHRINK_NAMES.get(option, str(option))
    own = option.func if isinstance(option, partial) else option
    name = getattr(own, "__name__", type(own).__name__).replace("<lambda>", "custom")
    return f"own {name}" if name in (*SHRINK_NAMES, "none") else name


def arguments(chosen: Estimator) -> dict[str, str]:
    """The `structure` and `shrink` of an estimator, as text."""
    structures = {structure: name for name, structure in STRUCTURES.items()}
    rules: dict[Rule | None, str] = {rule: name for name, rule in _RULES.items()}
    if chosen.structure is None:
        return {"structure": "given", "shrink": "none"}
    has_own_estimate = chosen.structure.rule or chosen.structure.prior
    shrink = "none"
    if chosen.rule and not has_own_estimate:
        shrink = chosen.rule.custom.name if chosen.rule.custom else rules[chosen.rule]
    return {"structure": structures[chosen.structure], "shrink": shrink}


def estimator_label(chosen: Estimator) -> str:
    """The label of an estimator, such as "shr_be"."""
    structure, shrink = arguments(chosen).values()
    if chosen.structure is None or chosen.structure.rule or chosen.structure.prior:
        return {"diagonal": "wls", "bottom_up": "bu"}.get(structure, structure)
    return _SHORT.get(shrink, shrink) + _SUFFIXES.get(structure, f"_{structure}")


def for_one_expert(chosen: Estimator) -> Estimator:
    """For one expert, "full" is "by_expert", whose blocks other methods can share."""
    full = chosen.structure == STRUCTURES["full"]
    return chosen._replace(structure=STRUCTURES["by_expert"]) if full else chosen


def described(chosen: Estimator, label: str = "{}") -> dict[str, str]:
    """What a result records of its estimator. `label` is the method's, around the estimator's."""
    return {"method": label.format(estimator_label(chosen)), **arguments(chosen)}


def check_size(columns: Columns, estimators: Iterable[Estimator]) -> None:
    """Refuse blocks of W past the limit, and estimators that would not fit in memory."""
    smaller = "Use fewer levels, zones or experts, or a shorter cycle."
    if (unknowns := columns.unknowns) > LARGEST_MATRIX:
        raise XthiefError(
            f"A cycle of {unknowns:,} values is past the limit of {LARGEST_MATRIX:,}. {smaller}"
        )
    for chosen in estimators:
        size, name = columns.largest_block(chosen.keys), arguments(chosen)["structure"]
        cheaper = "by_zone" if len(columns.zones) > 1 else "diagonal"
        if name == "full":
            cheaper = "by_expert"
        way_out = smaller if name == cheaper else f'Use structure="{cheaper}", or fewer levels.'
        what = (
            f'structure="{name}" on {len(columns.experts):,} experts of {columns.targets:,} nodes'
        )
        if size > LARGEST_MATRIX:
            raise XthiefError(
                f"{what} makes a {size:,} x {size:,} matrix ({8 * size**2 / 1e9:,.1f} GB a copy), "
                f"past the limit of {LARGEST_MATRIX:,} columns. {way_out}"
            )
        check_memory(columns.size * (_COPIES_OF_W * size + 5 * unknowns), what, way_out)


def user_covariance(covariance: Any, columns: Columns, quoted: bool) -> dict[str, xr.DataArray]:
    """The user's W as a fit stores one. Along a dimension without a partner, W is diagonal.

    Rows that only hold a fixed product are left out of W. Rows that are `quoted` cannot be.
    """
    if covariance is None:
        return {}
    if products := columns.tree.products:
        if quoted:
            raise XthiefError(
                f"covariance has no rows for the product {listing(products)}. Leave the products "
                "out, or have W estimated with structure= and shrink=."
            )
        nodes = replace(columns, tree=replace(columns.tree, products=()))
        w = user_covariance(covariance, nodes, quoted)
        return {name: array.pad(node=(0, len(products))) for name, array in w.items()}
    labels = {"expert": {"expert": columns.experts}}
    if columns.zones != (None,):
        labels["zone"] = {"zone": columns.zones}
    labels["node"] = {"level": tuple(columns.tree.level), "position": tuple(columns.tree.position)}
    wanted = {dim: pd.MultiIndex.from_frame(pd.DataFrame(own)) for dim, own in labels.items()}
    sizes = {dim: len(index) for dim, index in wanted.items()}
    labelled = _labelled_covariance(covariance, sizes)

    block = columns.block_of(tuple(dim for dim in sizes if f"{dim}_2" not in labelled.dims))
    (stacked,) = group_by_block(block, np.ones(columns.size, dtype=bool))
    index = []
    for dim in map(str, labelled.dims):
        own = dim.removesuffix("_2")
        place = _places(labelled, dim, wanted[own])[columns.index[own]][stacked]
        index.append(place[:, :, None] if dim == own else place[:, None, :])
    width = stacked.shape[1]
    entries = np.asarray(labelled, dtype=float)[tuple(index)]
    matrices = np.broadcast_to(entries, (*stacked.shape, width))
    rows, slot = np.empty((columns.size, width)), np.empty_like(block)
    for members, matrix in zip(stacked, matrices, strict=True):
        check_covariance(matrix, width, "covariance")
        rows[members], slot[members] = matrix, np.arange(width)
    dims, shape = ("series", *sizes), (1, *sizes.values())
    return {
        "covariance": xr.DataArray(rows.reshape(*shape, width), dims=(*dims, "partner")),
        "block": xr.DataArray(block.reshape(shape), dims=dims),
        "slot": xr.DataArray(slot.reshape(shape), dims=dims),
    }


def _labelled_covariance(covariance: Any, sizes: dict[str, int]) -> xr.DataArray:
    """Check the dimensions of the user's W. Those of a plain array follow from its shape."""
    dims = list(sizes)
    partners = [f"{dim}_2" for dim in dims]
    if isinstance(covariance, xr.DataArray):
        if "position" in covariance.dims:
            covariance = canonical(covariance, "covariance", needs_day=False)
        own = set(covariance.dims)
        allowed = [name for dim in dims for name in (dim, f"{dim}_2")]
        unpaired = any(f"{dim}_2" in own and dim not in own for dim in dims)
        if "node" not in own or unpaired or not own <= set(allowed):
            raise XthiefError(
                f"covariance has the dimensions {listing(covariance.dims)}. "
                f'Use "node" and any of {listing(allowed, 6)}, or pass a plain matrix.'
            )
        return covariance
    values, whole = np.asarray(covariance, dtype=float), math.prod(sizes.values())
    one = whole // sizes["expert"]
    layouts = {
        (one, one): dims[1:] + partners[1:],
        (whole, whole): dims + partners,
        (sizes["expert"], one, one): dims + partners[1:],
        (whole,): dims,
    }
    if values.shape not in layouts:
        raise XthiefError(
            f"covariance has shape {values.shape}, but {sizes['expert']} experts of {one} nodes "
            f"need one of {listing(layouts)}."
        )
    names = layouts[values.shape]
    return xr.DataArray(values.reshape([sizes[n.removesuffix("_2")] for n in names]), dims=names)


def _places(covariance: xr.DataArray, dim: str, wanted: pd.Index) -> Ints:
    """Where W keeps each of the `wanted` labels. An unlabelled partner follows its dimension."""
    own = dim.removesuffix("_2")
    choices = [[f"{name}{suffix}" for name in wanted.names] for suffix in (dim[len(own) :], "")]
    names = next((names for names in choices if set(names) <= set(covariance.coords)), None)
    if names is None:
        if covariance.sizes[dim] == len(wanted):
            return np.arange(len(wanted))
    else:
        labels = pd.MultiIndex.from_arrays([covariance[name].values for name in names])
        if labels.is_unique and len(labels) == covariance.sizes[dim] and wanted.isin(labels).all():
            return labels.get_indexer(wanted)
    raise XthiefError(f'covariance must hold each {own} of the forecast once along "{dim}".')
