"""Generalised least squares with a block-diagonal W. numpy and scipy only.

`hierarchy` and `columns` give S and K. `batch` cuts series and days into batches of cases, as
`covariance` calls one series on one day. For each batch `methods` takes the steps of a method,
`gls` solves for the coherent forecast, and `constraints` adds bounds and fixed values.
"""
