"""Read the `experts` of `backtest`. A new built-in one is a file in `models` and a name here."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, TypeAlias

from xthief.exceptions import XthiefError, choose, show
from xthief.experts.models.arx import ARX
from xthief.experts.models.chronos import Chronos
from xthief.experts.models.gaussian_process import GP
from xthief.experts.models.krr import KRR
from xthief.experts.models.lear import LEAR
from xthief.experts.models.naive import Naive
from xthief.experts.models.narx import NARX
from xthief.experts.models.network import MLP
from xthief.experts.models.statistical import ARIMA, ETS, ClassicalTheta, Theta
from xthief.experts.models.xgb import XGB
from xthief.experts.per_level import PerLevel
from xthief.experts.protocol import Batched, Estimator, Expert, Forecaster, ForecastFunction
from xthief.experts.scikit import PerNode, WholeDay
from xthief.experts.series.level import SeriesModel
from xthief.experts.series.shared import Shared
from xthief.experts.series.smoothing import Damped, Smoothing

Model: TypeAlias = Forecaster | ForecastFunction | Estimator | Expert

BUILT_IN: dict[str, Callable[[], Model]] = {
    "ARX": ARX,
    "NARX": NARX,
    "XGB": XGB,
    "KRR": KRR,
    "GP": GP,
    "GP-short": partial(GP, scaling=3),
    "GP-long": partial(GP, scaling=182),
    "MLP": MLP,
    "LEAR": LEAR,
    "naive": Naive,
    "smoothing": Smoothing,
    "damped": Damped,
    "shared": Shared,
    "ETS": ETS,
    "ARIMA": ARIMA,
    "Theta": Theta,
    "Chronos": Chronos,
}
AUTO = ("GP", "GP-short", "GP-long", "MLP")
_FEWEST_TO_SHARE = 10

_One: TypeAlias = str | Model | type[Model]
Experts: TypeAlias = _One | Sequence[_One] | Mapping[str, _One]


def auto_experts(cycle: str, series: int) -> tuple[str, ...]:
    """What "auto" stands for, given the cycle and the number of series."""
    if cycle == "day":
        return AUTO
    return (
        ("smoothing", "damped", "shared") if series >= _FEWEST_TO_SHARE else ("smoothing", "damped")
    )


def named_experts(experts: Experts, cycle: str, auto: tuple[str, ...] = AUTO) -> dict[str, Expert]:
    """Read a name, a model, or a list or mapping of them. "auto" stands for several."""
    if isinstance(experts, Mapping):
        pairs = [
            (str(key) if len(group) == 1 else f"{key} {name}", model)
            for key, group in zip(experts, (_named(x, auto) for x in experts.values()), strict=True)
            for name, model in group
        ]
    else:
        listed = experts if isinstance(experts, list | tuple) else [experts]
        pairs = [pair for expert in listed for pair in _named(expert, auto)]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise XthiefError(
            'experts needs one or more experts with distinct names, as in ["ARX", "KRR"] or '
            '{"light": Ridge(1), "heavy": Ridge(100)}.'
        )
    return {name: _adapted(name, model, cycle) for name, model in pairs}


def built_in_names(experts: Experts, auto: tuple[str, ...]) -> tuple[str, ...]:
    """The experts that are given by a built-in name alone, and so can be made again from it."""
    listed = experts if isinstance(experts, list | tuple) else [experts]
    plain = [one for one in listed if isinstance(one, str) and ":" not in one]
    return tuple(name for one in plain for name, _ in _named(one, auto))


def _named(expert: Any, auto: tuple[str, ...]) -> list[tuple[str, Any]]:
    if isinstance(expert, str) and ":" in expert:
        model = _imported(expert)
        return [(expert.rpartition(":")[2], model() if isinstance(model, type) else model)]
    if isinstance(expert, str):
        groups = {name: (name,) for name in BUILT_IN} | {"auto": auto}
        spelling = {name.lower(): name for name in groups}.get(expert.lower(), expert)
        return [(name, BUILT_IN[name]()) for name in choose("expert", spelling, groups)]
    model = expert() if isinstance(expert, type) else expert
    if isinstance(model, Naive):
        return [("naive", model)]
    named = model.model if isinstance(model, WholeDay) else model
    named = named.func if isinstance(named, partial) else named
    return [(getattr(named, "__name__", type(named).__name__).strip("<>"), model)]


def _imported(text: str) -> Any:
    """The object that "module:name" stands for. The module may be a file, or in this directory."""
    module, _, name = text.rpartition(":")
    folder = Path.cwd()
    if module.endswith(".py"):
        folder, module = Path(module).resolve().parent, Path(module).stem
    # The folder stays on the path, so that worker processes can import the module too.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module))
    except Exception as error:
        raise XthiefError(
            f"The expert {show(text)} cannot be imported ({type(error).__name__}: {error}). "
            'Write it as "module:name", for a module that is installed or in this directory.'
        ) from error


def _adapted(name: str, model: Any, cycle: str) -> Expert:
    """Wrap a model in the adapter that fits its methods."""
    if isinstance(model, Smoothing) and cycle == "day":
        return PerLevel(name, ClassicalTheta())
    if isinstance(model, Batched | SeriesModel):
        return model
    if hasattr(model, "forecast"):
        return PerLevel(name, model)
    if hasattr(model, "fit") and hasattr(model, "predict"):
        return PerNode(name, model)
    if callable(model):
        return PerLevel(name, model)
    raise XthiefError(
        f"The expert {show(model)} must be a function of (past, future), or have such a method "
        "forecast, or the methods fit and predict."
    )
