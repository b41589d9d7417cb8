"""The morning job: `forecast`, `publish`, and the locked update of a panel file.

A run goes through `preparation` (any source to a panel), `morning` (all zones), `delivery` (one
zone), and then `publishing`, which writes the `record`, the `page` and `latest`.
"""
