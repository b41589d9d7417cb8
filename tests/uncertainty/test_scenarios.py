import numpy as np

from xthief.uncertainty.scenarios import draw, shocks

nan = np.nan


def test_shocks_are_completed_capped_or_dropped():
    errors = np.array(
        [[nan, 2, 4, nan], [nan, nan, nan, 2], [0, 0, 0, 1e9], [1, 1, 3, -3], [0] * 4]
    )
    volatility = np.outer([2, 2, 2, nan, 2], np.ones(4))
    expected = [[1, 1, 2, 2], [nan] * 4, [0, 0, 0, 80], [0.5, 0.5, 1.5, -1.5], [0] * 4]
    found = shocks(errors[:, None], volatility[:, None], np.arange(5), np.full(5, errors.shape[1]))
    np.testing.assert_allclose(found[:, 0], expected)


def test_draws_use_all_days_evenly_and_agree_where_they_can():
    usable = np.arange(10) != np.array([[-1], [4], [7]])
    everything, without_4, without_7 = draw(usable, 30, [0])
    assert np.bincount(everything).tolist() == [3] * 10
    np.testing.assert_array_equal(without_4 != everything, everything == 4)
    np.testing.assert_array_equal(without_7 != everything, everything == 7)
    np.testing.assert_array_equal(draw(usable[2:], 30, [0])[0], without_7)


def test_a_constant_stretch_gets_shocks_of_ordinary_size():
    made_up = shocks(
        np.zeros((2000, 1, 4)), np.zeros((2000, 1, 4)), np.arange(2000), np.full(2000, 4)
    )[:, 0]
    assert abs(np.abs(made_up).mean() - 1) < 0.03
    assert abs(np.corrcoef(made_up.T)[0, 1] - 0.5) < 0.05
