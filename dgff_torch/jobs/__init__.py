"""The command line, and batch jobs in chunks and on several ranks.

`cli.py` has the flags, `run.py` the steps of fitting and filling, and `check.py` those of checking.
The package may import any other, and none imports it.
"""
