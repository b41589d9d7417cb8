"""The choices that a type checker knows are those that the calls accept."""

from typing import get_args, get_origin

import pytest
from sklearn.covariance import LedoitWolf, ledoit_wolf
from sklearn.preprocessing import StandardScaler

import xthief
from tests import textbook
from tests.support import toy_panel
from xthief.combination.estimators import SHRINK_NAMES, STRUCTURE_NAMES, Shrink, StructureChoice


def literals(alias):
    parts = [part for part in get_args(alias) if "Literal" in str(get_origin(part))]
    return {name for part in parts for name in get_args(part)}


def test_the_literals_match_the_tables():
    assert literals(StructureChoice) == set(STRUCTURE_NAMES)
    assert literals(Shrink) == set(SHRINK_NAMES)


def test_a_scikit_learn_estimator_shrinks_and_is_left_unfitted():
    panel, estimator = toy_panel(30), LedoitWolf(assume_centered=True)
    expected = textbook.rolling(
        panel, lambda e: textbook.by_expert(e, 3, lambda x: ledoit_wolf(x, assume_centered=True)[0])
    )
    textbook.assert_close(textbook.flat(xthief.combine(panel, shrink=estimator)), expected)
    assert not hasattr(estimator, "covariance_")
    with pytest.raises(xthief.XthiefError, match="no covariance_ after fit"):
        xthief.combine(panel, shrink=StandardScaler())
