import numpy as np
import pytest
from scipy.signal import lfilter

from tests.evaluation.test_significance import with_losses
from xthief import XthiefError, mcs


def losses(means, days=400, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(means), days))
    return 20 + np.array(means)[:, None] + lfilter([1], [1, -0.4], noise)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_model_confidence_set_matches_arch(seed):
    arch = pytest.importorskip("arch.bootstrap")
    table = losses([0.1, 0, 0.15, 0.25, 0.3, 1], seed=seed)
    theirs = arch.MCS(table.T, 0.1, reps=10_000, method="R", bootstrap="stationary", seed=1)
    theirs.compute()
    expected = theirs.pvalues["Pvalue"].sort_index().to_numpy()
    ours = mcs(*with_losses(table), resamples=10_000, block=20).p_value.squeeze()
    # Three standard errors of the difference of two bootstrap estimates.
    assert (abs(ours - expected) <= 3 * np.sqrt(2 * expected * (1 - expected) / 1e4) + 1e-3).all()
    assert ((expected > 0.01) & (expected < 0.9)).sum() >= 2


def test_twins_stay_together_and_an_absent_method_takes_no_part():
    best, worse = losses([0, 2])
    table = [best, best * (1 + 1e-14), worse, worse, np.nan * best, best + 1]
    result = mcs(*with_losses(table))
    np.testing.assert_array_equal(result.p_value.squeeze(), [1, 1, 0, 0, np.nan, 0])
    assert result.days == 400


def test_the_seed_fixes_the_result():
    data = with_losses(losses([0, 0.1, 0.1]))
    first, again, other = (mcs(*data, seed=seed).p_value for seed in (3, 3, 4))
    assert first.equals(again)
    assert not first.equals(other)
    with pytest.raises(XthiefError, match="block must be"):
        mcs(*data, block=0)


@pytest.mark.parametrize("unit", [1, 0.1, 3, 7.3, 1e3 / 7])
def test_rounding_decides_no_tie_between_resamples(unit):
    table = np.repeat(losses([0], days=40), 2, axis=0)
    table[1, 7] += 0.7
    p_value = mcs(*with_losses(unit * table), block=1).p_value.squeeze()[1]
    # Each resample that does not hold that day exactly once is at least as extreme as the sample.
    expected = 1 - (39 / 40) ** 39
    assert abs(p_value - expected) < 4 * np.sqrt(expected * (1 - expected) / 5000)
