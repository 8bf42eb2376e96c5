import pytest
from families import SEEDS_PER_ROUND, case, outcome
from family_models import FAMILIES


@pytest.mark.parametrize("family", FAMILIES)
def test_the_answer_survives_how_a_model_is_stated(family):
    seeds = [seed for seed in range(SEEDS_PER_ROUND) if case(seed)[0].family == family]
    # One analysis compiles the least. The script runs the others.
    seeds = [seed for seed in seeds if case(seed)[1] == "find_ess"]
    seeds = seeds[: 6 if FAMILIES[family].regime == "equilibrium" and family != "matrix" else 1]
    assert {seed: outcome(seed)[3] for seed in seeds} == dict.fromkeys(seeds, "right")


@pytest.mark.parametrize("seed", [682, 1011, 1326, 1358, 1934])
def test_hard_statements(seed):
    assert outcome(seed)[3] == "right"
