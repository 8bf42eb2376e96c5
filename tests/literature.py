"""Twenty models after the literature, in their natural units, whose answers have closed forms.

    python tests/literature.py

solves each, and says whether the answer is right. The parameters are not those of the papers.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from zoo import mean_trait, one_species

import evodyn as ed


def crowded(gain, trait, **more):
    """Fitness is `gain(y, p)` over a crowding that all morphs share."""
    return one_species(lambda y, n, x, p: gain(y, p) / (1 + n.sum()), trait, **more)


def game(payoff, trait, **more):
    """A lottery in which `payoff(y, x)` is that of a mutant among residents with the mean x."""
    return one_species(lambda y, n, x, p: payoff(y, mean_trait(n, x)), trait, **more)


def smith_fretwell_1974():
    """The mass of an orchid's seed, in kilograms."""
    seeds = lambda m, p: 1e-6 / m * jnp.maximum(1 - 1e-9 / m, 0) ** 2  # noqa: E731
    return crowded(seeds, ed.Interval(5e-9, 0, np.inf)), 3e-9


def charnov_1976():
    """Seconds in a patch, by the marginal value theorem."""
    return crowded(
        lambda t, p: 9000 * t / (t + 400) / (t + 900), ed.Interval(100.0, 0, 86_400)
    ), 600


def hamilton_1967():
    """The share of sons where five mothers share a patch."""

    def grandchildren(y, x):
        return ((1 - y) / (1 - x) + y / (y + 4 * x) * (1 - y + 4 * (1 - x)) / (1 - x)) / 2

    return game(grandchildren, ed.Interval(0.2, 0.01, 0.99)), 0.4


def hamilton_may_1977():
    """Dispersal between sites of one adult, who is replaced at a constant rate."""

    def rate(y, x):
        return (1 - y) / (1 - y + 0.7 * x) + 0.7 * y / (1 - 0.3 * x) - 1

    return game(rate, ed.Interval(0.4, 0.01, 1), time="continuous"), 1 / 1.3


def cohen_1966():
    """Germination, when one year in fifty yields no seed."""
    noise = lambda key, p: {"wet": 1.0 * (jax.random.uniform(key) < 0.98)}  # noqa: E731
    gain = lambda g, p: 0.8 * (1 - g) + 10 * g * p["wet"]  # noqa: E731
    return crowded(gain, ed.Interval(0.5, 0, 1), noise=noise), (9.8 - 0.8) / (10 - 0.8)


def kisdi_geritz_1999():
    """Soft selection in two habitats, 3 K apart."""

    def growth(y, n, x, p):
        suited = lambda z: jnp.exp(-((z[..., None] - jnp.array([288.0, 291.0])) ** 2) / 2)  # noqa: E731
        return jnp.sum(500 * suited(y) / (n @ suited(x)))

    return one_species(growth, ed.Real(288.5), density=100.0), 289.5, "branching"


def donnelly_2013():
    """Virulence, which seasonal transmission does not move. Time is in years."""

    def dynamics(n, x, p):
        harm, season = x["I"]["harm"], 1 + 0.3 * jnp.sin(2 * jnp.pi * p["t"])
        infections = 4e-5 * season * jnp.sqrt(harm) * n["S"] * n["I"]
        return {"S": 0.5 * (1e6 - n["S"]) - infections.sum(), "I": infections - (4 + harm) * n["I"]}

    species = {"S": ed.Species(2e5), "I": ed.Species(1e4, {"harm": ed.Interval(2.0, 0, np.inf)})}
    return ed.Model(species, {}, dynamics, time="continuous", period=1), 4


def roff_1984():
    """The age at maturity of a fish, in days."""
    eggs = lambda age, p: 1e3 * (-jnp.expm1(-age / 1500)) ** 3 * jnp.exp(-age / 2000)  # noqa: E731
    return crowded(eggs, ed.Interval(365.0, 0, np.inf)), 1500 * np.log(3 * 2000 / 1500 + 1)


def paltridge_denholm_1974():
    """The hour of the season at which a plant turns from leaves to grain."""

    def dynamics(n, x, p):
        ripening = 1.0 * (p["t"] % 2400 > x["a"]["hour"])
        return {"a": 0.002 * n["a"][:, :1] * jnp.stack([1 - ripening, ripening], axis=1)}

    def sowing(n, x, p):
        grain = n["a"][:, 1:]
        return {"a": 0.2 * grain / (1 + grain.sum()) * np.array([1, 0])}

    species = {"a": ed.Species([0.1, 0.0], {"hour": ed.Interval(1500.0, 0, 2400)})}
    seasons = {"time": "continuous", "period": 2400, "events": [ed.Event(2400, sowing)]}
    return ed.Model(species, {}, dynamics, **seasons), 1900


def lack_1947():
    """Clutch size, from a start at which the population cannot persist."""
    return crowded(lambda c, p: 0.5 * c * (1 - c / 12), ed.Interval(1.0, 0, 12)), 6


def parker_1990():
    """The share of a male's effort that goes to sperm, with three males at each spawning."""
    return game(lambda y, x: (1 - y) / (1 - x) * 3 * y / (y + 2 * x), ed.Interval(0.2, 0, 1)), (
        3 - 1
    ) / (2 * 3 - 1)


def charnov_1982():
    """A hermaphrodite's male effort, whose returns diminish."""
    return game(
        lambda y, x: ((y / x) ** 0.5 + (1 - y) / (1 - x)) / 2, ed.Interval(0.6, 0, 1)
    ), 1 / 3


def kussell_leibler_2005():
    """Cells switch between two phenotypes, each of which lives in one environment."""

    def noise(key, p):
        return {"state": jnp.where(jax.random.uniform(key) < 0.05, 1 - p["state"], p["state"])}

    def growth(s, n, x, p):
        alive = jnp.array([p["state"], 1 - p["state"]])
        return 3 * jnp.array([[1 - s, s], [s, 1 - s]]) * alive / (1 + n.sum())

    given = {"density": [0.5, 0.5], "noise": noise, "memory": {"state": 0.0}}
    return one_species(growth, ed.Interval(0.2, 0, 1), **given), 0.05


def abrams_1987():
    """Effort on the first of two essential foods, of which the scarcer limits growth."""

    def gain(u, p):
        intakes = jnp.array([9 * u, 6 * (1 - u)])
        return intakes[jnp.argmin(intakes)]

    return crowded(gain, ed.Interval(0.7, 0, 1)), 0.4


def lynch_gabriel_1987():
    """The optimum and breadth of a thermal tolerance, in kelvin, among generations that differ."""

    def gain(y, p):
        return 30 / y[1] * jnp.exp(-((y[0] - p["heat"]) ** 2) / (2 * y[1] ** 2))

    noise = lambda key, p: {"heat": 295 + 2 * jax.random.normal(key)}  # noqa: E731
    return crowded(gain, ed.Interval([294.0, 3.0], 0.1, np.inf), noise=noise), [295, 2]


def schaffer_1974():
    """Reproductive effort, with fitness as the eigenvalue of a matrix of three like ages."""

    def gain(effort, p):
        alive = 0.9 * (1 - effort**2)
        leslie = jnp.array([[effort] * 3, [alive, 0, 0], [0, alive, alive]])
        return jnp.linalg.eigvals(leslie).real.max()

    return crowded(gain, ed.Interval(0.3, 0, 1)), 1 / 1.8


def bull_2006():
    """A phage's time to lysis, in minutes. Each burst frees thousands of rare particles."""

    def fitness(focal, n, x, p):
        lysis, hosts, phages = focal["phage"]["lysis"], n["host"].sum(), n["phage"].sum()
        burst = 50 * (lysis - 20) * jnp.exp(-0.02 * lysis)
        return {
            "phage": 1e-10 * hosts * burst - 0.02,
            "host": 0.02 * (1 - hosts / 1e8) - 1e-10 * phages,
        }

    phage = ed.Species(1e7, {"lysis": ed.Interval(40.0, 20, np.inf)})
    return ed.Model(
        {"host": ed.Species(1e6), "phage": phage}, fitness=fitness, time="continuous"
    ), 70


def beddington_1975():
    """A parasitoid's attack rate peaks at one size, on a quasiperiodic orbit."""

    def dynamics(n, x, p):
        attack = 0.42 * x["P"]["size"] * jnp.exp(1 - x["P"]["size"])
        risk = attack @ n["P"]
        born = n["H"] * ed.exprel(-risk) * attack * n["P"]
        return {"H": n["H"] * jnp.exp(1 - n["H"] / 10 - risk), "P": born}

    species = {"H": ed.Species(3.0), "P": ed.Species(1.0, {"size": ed.Interval(0.8, 0, 5)})}
    return ed.Model(species, {}, dynamics), 1


def lande_engen_saether_2009():
    """Selection in noise maximises the mean density, r over the sensitivity to crowding."""

    def growth(y, n, x, p):
        return jnp.exp(0.1 * (2 * y / (1 + y) - (4 + y) * n.sum()) + p["weather"])

    noise = lambda key, p: {"weather": 0.2 * jax.random.normal(key)}  # noqa: E731
    return one_species(growth, ed.Interval(1.0, 0, np.inf), density=0.2, noise=noise), 2


def werner_gilliam_1984():
    """The size at which to change habitat: where deaths over growth are the same in both."""

    def gain(switch, p):
        def deaths(_, share, switch):
            return (
                switch * 0.02 * share * switch
                + (20 - switch) * 2 / (switch + share * (20 - switch)) ** 2 * 4
            )

        total = odeint(deaths, 0.0, jnp.array([0.0, 1.0]), switch, rtol=1e-11, atol=1e-12)[-1]
        return 50 * jnp.exp(-total)

    return crowded(gain, ed.Interval(4.0, 1, 20)), 400 ** (1 / 3)


MODELS = {name: make for name, make in dict(globals()).items() if name[-4:].isdigit()}


def outcome(name):
    model, wanted, kind = (*MODELS[name](), "css")[:3]
    with warnings.catch_warnings(action="ignore", category=ed.EvodynWarning):
        found = ed.find_ess(model, throw=False)
    if not found.converged:
        return f"unanswered: {found.status}"
    value, error = (
        np.concatenate([np.ravel(v) for traits in by_species.values() for v in traits.values()])
        for by_species in (found.traits, found.standard_error)
    )
    close = np.abs(value - wanted) <= 4 * error + 1e-6 * np.abs(wanted)
    right = close.all() and found.kind == kind and np.all(error < 0.01 * np.abs(wanted))
    return "right" if right else f"wrong: a {found.kind} at {value} +- {error}, and not {wanted}"


if __name__ == "__main__":
    for name in MODELS:
        print(f"{name}: {outcome(name)}", flush=True)
