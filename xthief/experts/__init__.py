"""The built-in experts of `xthief.backtest`. Functions and scikit-learn models work too."""

from xthief.experts.models.arx import ARX
from xthief.experts.models.chronos import Chronos
from xthief.experts.models.gaussian_process import GP
from xthief.experts.models.krr import KRR
from xthief.experts.models.lear import LEAR
from xthief.experts.models.naive import Naive
from xthief.experts.models.narx import NARX
from xthief.experts.models.network import MLP
from xthief.experts.models.statistical import ARIMA, ETS, Theta
from xthief.experts.models.xgb import XGB
from xthief.experts.scikit import WholeDay

__all__ = [
    "ARIMA",
    "ARX",
    "ETS",
    "GP",
    "KRR",
    "LEAR",
    "MLP",
    "NARX",
    "XGB",
    "Chronos",
    "Naive",
    "Theta",
    "WholeDay",
]
