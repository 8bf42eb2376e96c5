"""The guide's new verb and trait space work, in a copy of the package, as it says to add them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import evodyn as ed
from evodyn.model.traits import _kinds

GUIDE = (Path(__file__).parents[1] / "docs/contributing.md").read_text("utf-8")
VERB, COMMAND, TRAIT = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
TWO_MORPHS = """
import jax.numpy as jnp
import evodyn as ed

def dynamics(n, x, p):
    k = x["a"]["k"]
    rivals = jnp.exp(-10 * (k[:, None] - k) ** 2) @ n["a"]
    return {"a": n["a"] * jnp.exp(p["r"] * (1 - rivals / k))}

model = ed.Model({"a": ed.Species(0.5, {"k": ed.Real(1.0)})}, {"r": 0.5}, dynamics)
"""


def test_a_verb_is_its_own_files_and_one_entry(tmp_path):
    """The morphs are too unlike to meet, and a Ricker map's mean density is k even on a cycle."""
    package = shutil.copytree(Path(ed.__file__).parent, tmp_path / "evodyn")
    (package / "selection/_shares.py").write_text(VERB)
    (package / "cli/_shares.py").write_text(COMMAND)
    entry = re.search(r'`("shares": Verb.*?)`', GUIDE)[1]
    with (package / "_verbs.py").open("a") as registry:
        registry.write(f"VERBS |= {{{entry}}}\n")
    with (package / "__init__.pyi").open("a") as names:
        names.write("from .selection._shares import shares as shares\n")
    (tmp_path / "two.py").write_text(TWO_MORPHS)

    def run(options):
        words = f"-m evodyn shares two.py:model --start a.k=1,3 {options}".split()
        done = subprocess.run([sys.executable, *words], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert b"[0.25, 0.75]" in run("--out shares.nc")
    np.testing.assert_allclose(ed.load(tmp_path / "shares.nc")["a_share"], [0.25, 0.75])
    cycling = json.loads(run("--set r=2.3 --json"))
    assert (cycling["attractor"], cycling["value"]["a"]) == ("cycle", pytest.approx([0.25, 0.75]))


def test_a_trait_space_is_one_class():
    names = dict(vars(_kinds))
    exec(TRAIT, names)

    def fitness(focal, n, x, p):
        return {"a": 2 - 0.1 * ed.logrel(focal["a"]["y"]) - n["a"].sum()}

    species = {"a": ed.Species(1.0, {"y": names["Positive"](1.0, 0.01, 100)})}
    model = ed.Model(species, fitness=fitness, time="continuous")
    assert ed.find_ess(model).traits["a"]["y"] == 100  # since log(1 + y) / y falls
    np.testing.assert_allclose(ed.pip(model, points=5).values, [0.01, 0.1, 1, 10, 100])
