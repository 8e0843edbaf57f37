"""Any table, as readings by time and node, and back again; for files and DataFrames alike.

A `Sheet` (`files/`, `dataframes.py`) is a header and blocks of cells. `roles.py` decides what its
columns mean, `times/` puts its times on an axis, and `Table` gives every cell its place in a
`Grid` of numbers. `networks/` reads the graph and matches it to the table. Start at `table.py`.

It imports `graphs/` and what that imports. Arrow and pandas are loaded with it, so import it where
it is used.
"""
