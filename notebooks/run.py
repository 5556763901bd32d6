"""Run the given notebooks, or all, from top to bottom, and save them with their outputs: `make notebooks`."""

import sys
from pathlib import Path

import nbclient
import nbformat


def run(path):
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    # Time stamps would change every cell on every run.
    nbclient.execute(notebook, cwd=str(path.parent), record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":  # a warning, which may also name this machine's paths
                print(output.text, file=sys.stderr)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        run(Path(name))
