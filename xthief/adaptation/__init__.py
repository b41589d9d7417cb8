"""`adaptive`, `correct` and `explain`: learn from the latest errors, beyond their covariance.

The kernels here and in `uncertainty` have the day as first axis and the series as second.
"""
