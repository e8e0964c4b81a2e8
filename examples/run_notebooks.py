"""Execute the notebooks and store their outputs. `--quick` runs them small, and stores nothing."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# Python starts a warning with the kernel's temporary file, and follows it with the line of code.
_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def drop_paths(notebook: nbformat.NotebookNode) -> None:
    """Keep only the category and the message of each stored warning."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = _WARNING.sub(r"\1", output.text)


if __name__ == "__main__":
    quick = "--quick" in sys.argv
    os.environ.pop("MPLBACKEND", None)  # with any backend but the kernel's own, no figure would be stored
    if quick:
        os.environ["DRAWS"] = "100"
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
        client.execute(cwd=path.parent)  # as Jupyter does, so that a notebook can import its neighbours
        if not quick:
            drop_paths(notebook)
            nbformat.write(notebook, path)
        print(f"Ran {path.name}")
