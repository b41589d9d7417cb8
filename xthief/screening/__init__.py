"""`check` and `screen=`: detect broken forecasts, prices and regressors.

`screen` runs the rules on a panel, and `check` makes a table of what they find. The rules are in
`forecasts`, `prices` and `regressors`, and the statistics that they need in `feeds` and `series`.
"""
