import pytest
from families import FAMILIES, SEEDS_PER_STATEMENT, outcome


@pytest.mark.parametrize("group", range(2 * len(FAMILIES)))
def test_the_answer_survives_how_a_model_is_stated(group):
    seeds = range(group * SEEDS_PER_STATEMENT, group * SEEDS_PER_STATEMENT + 6)
    assert {seed: outcome(seed)[1] for seed in seeds} == dict.fromkeys(seeds, "right")
