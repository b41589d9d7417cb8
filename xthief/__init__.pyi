from . import experts, plot
from .adaptation.adaptive import adaptive, explain
from .adaptation.correction import correct
from .combination.calls import combine, reconcile, sequential, shares
from .combination.fitting import apply, fit
from .evaluation.battery import battery
from .evaluation.comparison import compare
from .evaluation.qra import qra
from .evaluation.scores import score
from .evaluation.significance import coverage_test, dm_test, gw_test, mcb, mcs, pairwise_test
from .exceptions import XthiefError, XthiefWarning
from .experts.backtest import backtest
from .experts.updating import update
from .io import from_series, read_panel, read_prices, read_regressors, read_series, save, to_series
from .operations.fetched import fetch_file
from .operations.forecasting import forecast
from .operations.panel_file import backtest_file, update_file
from .operations.publishing import publish
from .panel import aggregate, hierarchy, incoherence, pack, unpack
from .panel.products import products
from .panel.simulation import simulate
from .screening.check import check
from .sources.fetching import fetch
from .studies.replicate import replicate
from .studies.study import study
from .studies.table import table
from .uncertainty.intervals import quantiles, sample

__version__: str
__all__ = [
    "XthiefError",
    "XthiefWarning",
    "adaptive",
    "aggregate",
    "apply",
    "backtest",
    "backtest_file",
    "battery",
    "check",
    "combine",
    "compare",
    "correct",
    "coverage_test",
    "dm_test",
    "experts",
    "explain",
    "fetch",
    "fetch_file",
    "fit",
    "forecast",
    "from_series",
    "gw_test",
    "hierarchy",
    "incoherence",
    "mcb",
    "mcs",
    "pack",
    "pairwise_test",
    "plot",
    "products",
    "publish",
    "qra",
    "quantiles",
    "read_panel",
    "read_prices",
    "read_regressors",
    "read_series",
    "reconcile",
    "replicate",
    "sample",
    "save",
    "score",
    "sequential",
    "shares",
    "simulate",
    "study",
    "table",
    "to_series",
    "unpack",
    "update",
    "update_file",
]
