"""Recovery and filtering as modules, which check a user's arguments and call the solvers.

Start at `recovery.py`; `arguments.py` holds what the layers share. The package imports `filters/`,
`frames/` and all that those import.
"""
