"""Published models, by name."""

import functools
import importlib
import importlib.resources
import re
from typing import TYPE_CHECKING

from .._errors import one_of

if TYPE_CHECKING:
    from ..model._model import Model

__all__ = ["load", "names"]

# Name: module, and a line for listings, which must not wait for JAX to load.
_ENTRIES = {
    "patch-choice": ("_patch_choice", "Hosts and parasitoids choose among patches"),
    "sex-allocation": ("_sex_allocation", "Patch choice, with parasitoid sex allocation"),
    "sex-allocation-two-sex": ("_sex_allocation", "The same, all scored by daughters and sons"),
    "refuge": ("_refuge", "An arms race over the hosts' refuge"),
    "refuge-ecological": ("_refuge", "The same populations with a fixed refuge"),
    "host-preference": ("_host_preference", "A parasitoid evolves its preference for two hosts"),
    "host-preference-ideal-free-1": ("_host_preference", "It chooses once in each season"),
    "host-preference-ideal-free-2": ("_host_preference", "It chooses throughout each season"),
    "egg-load": ("_egg_load", "How many eggs a parasitoid should carry"),
    "competition": ("_competition", "Gaussian competition in continuous time"),
    "virulence": ("_virulence", "Transmission against harm to the host"),
    "superinfection": ("_superinfection", "Strains take over infected hosts"),
    "host-resistance": ("_host_resistance", "Fecundity against infection"),
    "chemostat": ("_chemostat", "Growth rate against affinity for a resource"),
    "essential-resources": ("_essential_resources", "Uptake of nitrogen or phosphorus"),
    "seasonal-competition": ("_seasonal_competition", "Algae with a summer and a winter"),
    "gaussian-competition": ("_gaussian_competition", "Branching along a range of foods"),
    "snowdrift": ("_snowdrift", "Cooperators and free riders"),
    "dispersal": ("_dispersal", "Leaving home to avoid kin"),
    "seed-size": ("_seed_size", "Many small seeds or a few large ones"),
    "bet-hedging": ("_bet_hedging", "Dormant seeds, in a random climate"),
    "flowering-size": ("_flowering_size", "When a plant that flowers once should do so"),
    "fishing": ("_fishing", "Age at maturity in a fished stock"),
}


def names() -> list[str]:
    """List the models in the catalogue."""
    return list(_ENTRIES)


@functools.cache
def load(name: str) -> "Model":
    """Load a model of the catalogue. Use `Model.replace`, or `params=`, to change its values."""
    one_of("model", name, _ENTRIES)
    module = importlib.import_module(f".{_ENTRIES[name][0]}", __name__)
    return module.MODELS[name] if hasattr(module, "MODELS") else module.model


def _source(name: str) -> str:
    """Give the text of a file that stands alone and defines `model`."""
    one_of("model", name, _ENTRIES)

    def read(module: str) -> str:
        text = importlib.resources.files(__name__).joinpath(f"{module}.py").read_text("utf-8")
        return re.sub(r"(?m)^from \.(\w+) import .*$", lambda found: read(found[1]), text)

    text = read(_ENTRIES[name][0])
    return text + f'\nmodel = MODELS["{name}"]\n' * ("\nMODELS" in text)
