"""Execute the notebooks: python tutorials/run.py [--store] [NOTEBOOK ...]"""

import argparse
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def execute(path: Path, store: bool) -> None:
    """Raises if any cell does."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=300, record_timing=False, resources={"metadata": {"path": FOLDER}}
    ).execute()
    if store:
        for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
            if output.get("name") == "stderr":  # a warning names a temporary file
                output["text"] = re.sub(r"\S+\.py:\d+: ", "", output["text"])
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the new outputs")
    given = parser.parse_args()
    for notebook in given.notebooks:
        execute(notebook, given.store)
