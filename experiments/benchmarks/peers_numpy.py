"""The programs that a skilled user would write in NumPy and SciPy."""

import numpy as np


def evolving(attack: np.ndarray, rate: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    (n1, n2, p), x, total = start.copy(), np.zeros(len(attack)), np.zeros(len(attack))
    with np.errstate(all="ignore"):
        for t in range(steps):
            z = 1 / (1 + np.exp(-5 * x))
            attacks = attack * p
            on_first = attacks * z
            e1, e2 = np.exp(-on_first), np.exp(on_first - attacks)
            k1 = n1 - n1 * e1
            p = k1 + n2 - n2 * e2
            n1 *= np.exp(rate - rate * n1) * e1
            n2 *= np.exp(rate - rate * n2) * e2
            x += 0.25 * np.where(p < 1e-16, 0, k1 / p - z)
            for density in (n1, n2, p):
                density[density < 1e-16] = 0
            if t >= steps // 2:
                total += np.abs(n1 - n2)
    return total / (steps - steps // 2)


def patch_choice(lam: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The hosts' Co-ESS: the root at which every patch gives both species a fitness of one.

    The unknowns are the logs of each patch's densities, which removes the simplexes and bounds.
    """
    from scipy.optimize import root

    def equations(logs: np.ndarray, lam: np.ndarray, theta: np.ndarray) -> np.ndarray:
        hosts, wasps = np.exp(logs).reshape(2, -1)
        kills = hosts * -np.expm1(-wasps) / wasps
        return np.concatenate([np.log(lam) - wasps, np.log(theta * kills)])

    start = np.repeat([1.0, 0.0], lam.shape[1])
    with np.errstate(all="ignore"):
        found = [
            root(equations, start, args=pair, tol=1e-10).x for pair in zip(lam, theta, strict=True)
        ]
    hosts = np.exp(np.array(found)[:, : lam.shape[1]])
    return hosts / hosts.sum(axis=1, keepdims=True)


def invasibility(values: np.ndarray, sigma: float) -> np.ndarray:
    """For the competition model. The resident's density is known in closed form."""
    growth = 1 - values**2
    return growth - np.exp(-((values - values[:, None]) ** 2) / (2 * sigma**2)) * growth[:, None]
