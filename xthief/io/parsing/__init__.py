"""Parse the bytes of a table into times and numbers.

A file passes through these steps:

1. `formats` unpacks it, and `sheets` or `markup` splits it into a `Sheet`, a grid of cells.
   `batches` does that once for many small files.
2. `blocks` finds the table among other rows, and `tables` its header, which gives a `Table`.
   `layouts` adds what is known of its source.
3. `across` gives each period a row, if the table has a column for each.
4. `time_columns` finds the columns that say when a value is for, and `keys` those that say
   which series it belongs to.
5. `times` gives each row its start, with `dates` and `periods`. `numbers` reads the values.
"""
