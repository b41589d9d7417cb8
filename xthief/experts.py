"""The built-in experts of `xthief.backtest`. Any object with `fit` and `predict` does as well."""

from xthief._labelled.experts.models import ARX, KRR, NARX, XGB

__all__ = ["ARX", "KRR", "NARX", "XGB"]
