"""Estimate W, the block-diagonal covariance of all experts' errors. numpy and scipy only.

A *case* is one series on one day. Arrays hold many cases along their first axis, day by day, so
that neither series nor days cost a Python call each.

`structures` says which columns form a block, `moments` and `rolling` sum each block's errors over
a window, `shrinkage` turns those sums into its covariance, and `blocks` puts W together.
"""
