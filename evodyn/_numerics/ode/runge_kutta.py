"""One step of the explicit Runge-Kutta method DOP853 (Hairer, Norsett and Wanner 1993)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._engine.lanes import set_row
from ..._types import Array, Scalar

Field = Callable[[Scalar, Array], Array]
ORDER = 8
_STAGES = 13  # the last is the slope at the new state


def _table(text: str) -> np.ndarray:
    rows = [np.array(row.split(), dtype=float) for row in text.split(";")[:-1]]
    return np.array([np.pad(row, (0, _STAGES - len(row))) for row in rows])


_WEIGHTS = _table("""
    0;
    0.05260015195876773;
    0.0197250569845379 0.0591751709536137;
    0.02958758547680685 0 0.08876275643042054;
    0.2413651341592667 0 -0.8845494793282861 0.924834003261792;
    0.037037037037037035 0 0 0.17082860872947386 0.12546768756682242;
    0.037109375 0 0 0.17025221101954405 0.06021653898045596 -0.017578125;
    0.03709200011850479 0 0 0.17038392571223998 0.10726203044637328 -0.015319437748624402
      0.008273789163814023;
    0.6241109587160757 0 0 -3.3608926294469414 -0.868219346841726 27.59209969944671
      20.154067550477894 -43.48988418106996;
    0.47766253643826434 0 0 -2.4881146199716677 -0.590290826836843 21.230051448181193
      15.279233632882423 -33.28821096898486 -0.020331201708508627;
    -0.9371424300859873 0 0 5.186372428844064 1.0914373489967295 -8.149787010746927
      -18.52006565999696 22.739487099350505 2.4936055526796523 -3.0467644718982196;
    2.273310147516538 0 0 -10.53449546673725 -2.0008720582248625 -17.9589318631188
      27.94888452941996 -2.8589982771350235 -8.87285693353063 12.360567175794303
      0.6433927460157636;
    0.054293734116568765 0 0 0 0 4.450312892752409 1.8915178993145003 -5.801203960010585
      0.3111643669578199 -0.1521609496625161 0.20136540080403034 0.04471061572777259;
""")
# Of order five, and of order three.
_ERRORS = _table("""
    0.01312004499419488 0 0 0 0 -1.2251564463762044 -0.4957589496572502 1.6643771824549864
      -0.35032884874997366 0.3341791187130175 0.08192320648511571 -0.022355307863886294;
    -0.18980075407240762 0 0 0 0 4.450312892752409 1.8915178993145003 -5.801203960010585
      -0.4226823213237919 -0.1521609496625161 0.20136540080403034 0.02265179219836082;
""")
_TIMES = np.append(_WEIGHTS[:-2].sum(axis=1), [1.0, 1.0])


class Trial(NamedTuple):
    """A step that has yet to be accepted."""

    y: Array
    errors: tuple[Array, ...]
    slopes: tuple[Array, Array]  # at its start and its end
    probe: tuple[Array, Array] | None = None  # a change of state, and of the slope with it
    terms: Array = None  # of the path within the step, as a polynomial about its end


def dop853(field: Field, t: Scalar, y: Array, h: Scalar, unrolled: bool = False) -> Trial:
    """Try one step. As a loop it compiles the model once; `unrolled` is for many points."""
    slopes = (_unrolled if unrolled else _rolled)(field, t, y, h)

    def combined(weights: np.ndarray) -> Array:
        return h * _weighted(weights, slopes)

    # The last two stages are at the same time, so their difference shows the stiffness.
    probe = combined(_WEIGHTS[-1] - _WEIGHTS[-2]), slopes[-1] - slopes[-2]
    errors = tuple(map(combined, _ERRORS))
    return Trial(y + combined(_WEIGHTS[-1]), errors, (slopes[0], slopes[-1]), probe)


def _weighted(weights: np.ndarray, slopes: Array) -> Array:
    if isinstance(slopes, list):
        return sum(w * slope for w, slope in zip(weights, slopes, strict=False) if w)
    return jnp.sum(weights[:, None] * slopes, axis=0)


def _rolled(field: Field, t: Scalar, y: Array, h: Scalar) -> Array:
    def stage(slopes: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        k, time, weights = row
        slope = field(t + time * h, y + h * _weighted(weights, slopes))
        return set_row(slopes, k, slope), None

    rows = np.arange(_STAGES), _TIMES, _WEIGHTS
    return jax.lax.scan(stage, jnp.zeros((_STAGES, len(y))), rows)[0]


def _unrolled(field: Field, t: Scalar, y: Array, h: Scalar) -> list[Array]:
    field = jax.jit(field)  # traced once
    slopes: list[Array] = []
    for time, weights in zip(_TIMES, _WEIGHTS, strict=True):
        state = y + h * _weighted(weights, slopes) if slopes else y
        slopes.append(field(t + time * h, state))
    return slopes
