import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import evodyn as ed


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_help_and_the_list_of_models_do_not_import_jax():
    script = (
        "import sys; from evodyn.cli import main; main(['--help']); main(['models']); "
        "print('jax' in sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "patch-choice" in out
    assert out.endswith("False\n")


def test_models(cli):
    out = cli("models refuge")[1]
    assert "Hochberg and Holt" in out
    assert "k = 0.9" in out
    assert [m["name"] for m in strict(cli("models --json")[1])["models"]] == ed.catalog.names()


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("ess patch-chioce", "Did you mean 'patch-choice'"),
        ("ess patch-choice --set lamda=2", "Did you mean 'lam'"),
        ("ess patch-choice --set lam=0.5", "lam must lie in (1, inf)"),
        ("ess patch-choice --set lam=3,2,4", "lam has 3, theta has 2"),
        ("ess patch-choice --set lam", "name=value"),
        ("ess patch-choice --start host.alpha=1,0,0", "shape (3,)"),
        ("ess patch-choice --on cycle", "--on"),
        ("ess patch-choice --out result.txt", "must end in"),
        ("ess patch-choice --params missing.csv", "missing.csv cannot be read"),
        ("ess missing.py:model", "missing.py cannot be read"),
        ("sweep refuge --vary lam=0:3:1 --out grid.nc", "lam must lie in"),
        ("sweep patch-choice --vary lam[0]=2,3 --out grid.nc", "numbered 1 to 2"),
        ("sweep refuge --out grid.nc", "something to vary"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, command, said):
    status, out, err = cli(command + " --json")
    assert (status, strict(out)["status"]) == (2, "bad_input")
    assert said in err
    assert "Traceback" not in err


def test_a_new_model_from_first_check_to_files(cli):
    assert cli("new fish.py")[0] == 0
    assert "exists" in cli("new fish.py")[2]
    assert "ok: splitting a resident" in cli("check fish.py")[1]
    assert "Did you mean 'model'" in cli("ess fish.py:modle")[2]
    Path("fish.py").write_text(Path("fish.py").read_text() + "print('noise')\n")
    status, out, _ = cli("simulate fish.py:model --set r=2.3 --json --out run.csv --plot run.png")
    found = strict(out)
    assert (status, found["status"], found["densities"]["fish"]) == (
        0,
        "max_steps",
        [pytest.approx(2.3)],
    )
    assert list(pd.read_csv("run.csv")) == ["time", "status", "fish", "fish.size"]
    assert strict(Path("run.csv.json").read_text())["parameters"] == {"r": 2.3, "sigma": 0.5}
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in cli("simulate fish.py:model --out run.csv")[2]


def test_faulty_files(cli):
    cli("new fish.py")
    source = Path("fish.py").read_text()
    for old, new, said in [
        ("overlap @ n", "overlap @@ n", "bad.py, line"),
        ("- size**2", "+ jnp.log(-size)", "NaN"),
    ]:
        Path("bad.py").write_text(source.replace(old, new))
        status, out, err = cli("ess bad.py:model")
        assert (status, out, said in err, "Traceback" in err) == (2, "", True, False)
    assert "Traceback" in cli("ess bad.py:model --debug")[2]


def test_a_failed_search_prints_no_number(cli):
    status, out, err = cli(
        "ess competition --start competitor.x=2 --on equilibrium --json --out ess.nc"
    )
    assert (status, strict(out)["status"], strict(out)["traits"]) == (1, "extinct", None)
    assert "Lost: competitor" in err
    assert not Path("ess.nc").exists()


def test_labels_stay_text(cli):
    Path("patches.csv").write_text("patch;lam;theta;note\n007;3;1;a\n=A1;1,2;0,1;b\n")
    status, _, err = cli("simulate patch-choice --params patches.csv --steps 5 --out run.nc")
    assert (status, "('note') is not used" in err) == (0, True)
    assert list(ed.load("run.nc")["host.alpha_entry"].values) == ["007", "=A1"]
    Path("points.csv").write_text("name,lam\n007,3\n=A1,4\n")
    assert (
        cli(
            "sweep refuge-ecological --points points.csv --job ecology --steps 5 --out "
            "points.out.csv"
        )[0]
        == 0
    )
    text = Path("points.out.csv").read_text()
    assert '"007"' in text
    assert '"\'=A1"' in text


def test_an_edited_model_is_never_served_stale(cli, monkeypatch):
    """Not even when the edit is to a derivative rule, in a module that is imported late."""
    monkeypatch.setenv("EVODYN_CACHE", "cache")  # which is accepted, and has nothing to do
    Path("bug.py").write_text(
        "import evodyn as ed\n"
        "def fitness(focal, n, x, p):\n"
        "    from rule import benefit\n"
        "    return {'bug': 2 + benefit(focal['bug']['x']) - n['bug'].sum()}\n"
        "species = {'bug': ed.Species(1, {'x': ed.Real(0.3)})}\n"
        "model = ed.Model(species, fitness=fitness, time='continuous')\n"
    )
    for best in (0.5, 0.7):
        Path("rule.py").write_text(
            "import jax\n"
            f"benefit = jax.custom_jvp(lambda x: -((x - {best}) ** 2))\n"
            f"benefit.defjvps(lambda dx, _, x: -2 * (x - {best}) * dx)\n"
        )
        command = [sys.executable, "-B", "-m", "evodyn", "ess", "bug.py", "--json"]
        found = strict(subprocess.run(command, capture_output=True).stdout)
        assert found["traits"]["bug"]["x"] == [pytest.approx(best)]
    assert not Path("cache").exists()
