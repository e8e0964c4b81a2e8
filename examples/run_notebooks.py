"""Execute the notebooks and store their outputs. `--quick` runs them small, and stores nothing."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    quick = "--quick" in sys.argv
    if quick:
        os.environ["DRAWS"] = "100"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
        if not quick:
            nbformat.write(notebook, path)
        print(f"Ran {path.name}")
