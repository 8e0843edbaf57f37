"""Run every notebook from the top. With --save, store the new outputs in them."""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=300, record_timing=False).execute()
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"Ran {path.name}")
