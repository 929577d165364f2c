"""Execute the notebooks: python tutorials/run.py [--store] [NOTEBOOK ...]"""

import argparse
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
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the new outputs")
    given = parser.parse_args()
    for notebook in given.notebooks:
        execute(notebook, given.store)
