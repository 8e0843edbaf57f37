"""Files as sheets of cells, and results as files. `opening.py` and `writers.py` are the doors."""
