"""Writes a script's figures and tables into its page of the manual."""

import re
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import evodyn as ed

FOLDER = Path(__file__).parents[1] / "docs" / "papers"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]

plt.switch_backend("agg")
plt.rcParams.update(
    {
        "axes.prop_cycle": plt.cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": "medium",
        "legend.frameon": False,
        "legend.fontsize": "small",
        "figure.constrained_layout.use": True,
    }
)
# The scripts read ecologically_stable for themselves.
warnings.simplefilter("ignore", ed.EvodynWarning)


class Page:
    def __init__(self, name: str) -> None:
        self.name, self.claims = name, []

    def claim(self, claim: str, published: Any, ours: Any, agrees: Any) -> None:
        """`agrees` is None for something that the paper does not state."""
        verdict = "new" if agrees is None else "agrees" if agrees else "**differs**"
        self.claims.append([claim, published, ours, verdict])

    def figure(self, figure: Figure, label: str) -> None:
        (FOLDER / "figures").mkdir(exist_ok=True)
        figure.savefig(FOLDER / "figures" / f"{self.name}-{label}.png", dpi=90)
        plt.close(figure)

    def table(self, label: str, header: list[str], rows: list[list[Any]]) -> None:
        """Replace what stands between the page's two markers of this label."""
        lines = [
            "| " + " | ".join(map(str, row)) + " |"
            for row in [header, ["---"] * len(header), *rows]
        ]
        path, block = FOLDER / f"{self.name}.md", "\n".join(lines)
        text, found = re.subn(
            f"(<!-- {label} -->).*(<!-- end {label} -->)",
            lambda match: f"{match[1]}\n\n{block}\n\n{match[2]}",
            path.read_text("utf-8"),
            flags=re.DOTALL,
        )
        if not found:
            raise SystemExit(f"{path} has no markers for the table {label!r}.")
        path.write_text(text, "utf-8")
        print(block, end="\n\n")

    def finish(self) -> None:
        self.table("claims", ["claim", "published", "evodyn", "verdict"], self.claims)


def panels(rows: int, columns: int, width: float = 5, height: float = 3.4) -> tuple[Figure, Any]:
    figure, axes = plt.subplots(
        rows, columns, figsize=(width * columns, height * rows), squeeze=False
    )
    return figure, axes.ravel()


def words(like: Any, cases: dict[str, Any], otherwise: str) -> Any:
    """A map of categories in the shape of a sweep's variable. The first case that holds wins."""
    conditions = [np.asarray(condition) for condition in cases.values()]
    return like.copy(data=np.select(conditions, list(cases), otherwise))
