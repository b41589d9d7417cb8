"""Parse files and frames into `Table`s: cells under named columns, which have no roles yet.

`formats` unpacks a file, and `sheets` splits it into a grid of cells. `headers` finds the table in
that grid, and `layouts` adds what is known of its source. `cells` and `dates` read single columns.
"""
