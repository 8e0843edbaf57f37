"""The imputer: its priors, their validation, and the filling of whole tables.

Start at `imputer.py`. `priors/selection.py` chooses the prior, and `tabular.py` joins the imputer
to `tables/`. The package imports that, `layers/` and all that those import.
"""
