"""The command line, and batch jobs in chunks and on several ranks.

`cli.py` has the flags, and `run.py` the steps of a job. The package may import any other, and none
imports it.
"""
