"""Published models, by name."""

import functools
import importlib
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
}


def names() -> list[str]:
    """The names of the models in the catalogue."""
    return list(_ENTRIES)


@functools.cache
def load(name: str) -> "Model":
    """A model of the catalogue. Use `Model.replace`, or `params=`, to change its values."""
    one_of("model", name, _ENTRIES)
    return importlib.import_module(f".{_ENTRIES[name][0]}", __name__).MODELS[name]
