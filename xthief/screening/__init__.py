"""`check` and `screen=`: detect broken forecasts and prices."""
