"""The morning job, `forecast` and `publish`, and keeping a panel in a file.

`morning` is the whole path: read or fetch, merge, screen, run the experts, and then `delivery` for
`adaptive` and its intervals. `publishing` writes the result, with the `record` and the `page`.
"""
