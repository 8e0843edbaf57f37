"""Times: `clock.py` finds their columns, `stamps.py` reads them, `timeline.py` gives each a row."""
