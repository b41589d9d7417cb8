"""The `.thief` accessor: each method is a public function, bound to the data."""

import importlib
from typing import TYPE_CHECKING, Any

import xarray as xr

from xthief.binding import as_method

if TYPE_CHECKING:
    from xthief.plot import Plots


class _Method:
    """The public function of the same name, which is imported when it is first used."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Any:
        method = as_method(getattr(importlib.import_module("xthief"), self._name))
        setattr(owner, self._name, method)
        return getattr(owner if instance is None else instance, self._name)


@xr.register_dataarray_accessor("thief")
@xr.register_dataset_accessor("thief")
class Thief:
    """Coherent forecast combination over temporal hierarchies."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    aggregate = _Method()
    incoherence = _Method()
    pack = _Method()
    unpack = _Method()

    check = _Method()
    combine = _Method()
    reconcile = _Method()
    sequential = _Method()
    adaptive = _Method()
    correct = _Method()
    explain = _Method()
    compare = _Method()
    shares = _Method()
    fit = _Method()
    apply = _Method()

    score = _Method()
    table = _Method()
    dm_test = _Method()
    gw_test = _Method()
    pairwise_test = _Method()
    mcb = _Method()
    mcs = _Method()
    coverage_test = _Method()
    battery = _Method()
    qra = _Method()

    quantiles = _Method()
    sample = _Method()

    products = _Method()
    to_series = _Method()
    update = _Method()
    save = _Method()

    @property
    def plot(self) -> "Plots":
        """Figures, as in ``methods.thief.plot.mcb(observed)``."""
        from xthief.plot import Plots

        return Plots(self._data)
