"""Makes the figures of the README, the manual and its gallery, by running their own code.

It also copies each gallery model into its page, and writes the tutorial as a notebook.
"""

import contextlib
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
GALLERY = sorted(set(DOCS.glob("gallery/*.md")) - {DOCS / "gallery/README.md"})
MANUAL = ["../README.md", "tutorial.md", "environments.md", "diagrams.md", "finite.md", "jax.md"]


def with_its_model(page: Path) -> str:
    """The page's text, with the catalogue's file as its first block of code."""
    source = (DOCS.parent / f"evodyn/catalog/_{page.stem.replace('-', '_')}.py").read_text("utf-8")
    return CODE.sub(lambda _: f"```python\n{source}```", page.read_text("utf-8"), count=1)


def notebook() -> dict[str, Any]:
    """The code draws the figures, so their links are left out."""
    text = re.sub(r"!\[.*?\]\(.*?\)\n", "", (DOCS / "tutorial.md").read_text("utf-8"))
    kinds = [
        {"cell_type": "markdown"},
        {"cell_type": "code", "execution_count": None, "outputs": []},
    ]
    cells = [
        kinds[k % 2] | {"id": f"cell-{k}", "metadata": {}, "source": part.strip().splitlines(True)}
        for k, part in enumerate(CODE.split(text))
        if part.strip()
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


def draw(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(CODE.findall(page.read_text("utf-8"))), {})
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS / ("gallery/figures" if page in GALLERY else "figures"))
    plt.close("all")


if __name__ == "__main__":
    for page in GALLERY:
        page.write_text(with_its_model(page), "utf-8")
    (DOCS / "tutorial.ipynb").write_text(json.dumps(notebook(), indent=1) + "\n", "utf-8")
    for page in [DOCS / name for name in MANUAL] + GALLERY:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            draw(page)
