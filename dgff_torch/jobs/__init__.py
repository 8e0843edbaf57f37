"""The `dgff` command, and its batch jobs, which run in chunks and on several ranks.

Start at `cli.py`, which has the flags, and then read `run.py`, which has the steps of `fit` and
`recover`. `check.py` has those of `check`, with `stuck.py` and `anomalies.py`,
and `prediction.py` those of `predict`.

1. `options.py` checks the arguments, `job.py` loads the inputs, and `models.py` builds the model.
   `periods.py` parses seasonal periods.
2. `chunks.py` overlaps reading, solving and writing, using `threads.py`. Every fill goes through
   `runner.py`, which uses `devices.py` and `out_of_memory.py`.
3. `workspace.py` keeps finished work on disk, so that a job can resume.
4. `parts.py` writes the output, `report.py` the summary, and `picture.py` the plot.

`ranks.py` shares the work among processes, over `connections.py`. `demo.py` is `dgff demo`. This
package may import any other, and no other package imports it.
"""
