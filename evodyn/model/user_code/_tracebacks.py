"""Calling the user's functions, and explaining what went wrong in them."""

import contextlib
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ..._errors import InputError, unknown
from ..._jaxpr.scopes import model_scope

_BRANCH = (
    "Python's if, while, and, or, min and max need a plain number, but the model is traced for "
    "all values at once. Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
)
_NUMPY = "NumPy cannot take a traced value. Use jax.numpy: jnp.exp for np.exp, and so on."
_SIZE = (
    "A size or a Python index cannot depend on a traced value. Take sizes from the length of "
    "a vector, as in len(p['lam']), and index a jnp.array rather than a list."
)
_MASK = "A boolean mask would make the shape depend on the values. Use jnp.where(mask, a, 0)."
_MATH = (
    "The math module, float() and int() cannot take a traced value. Use jax.numpy: jnp.exp "
    "for math.exp, and so on."
)
_REMEDIES = {
    jax.errors.TracerBoolConversionError: _BRANCH,
    jax.errors.TracerArrayConversionError: _NUMPY,
    jax.errors.TracerIntegerConversionError: _SIZE,
    jax.errors.NonConcreteBooleanIndexError: _MASK,
    jax.errors.ConcretizationTypeError: _MATH,
}
_SHAPES = (
    "Every density and trait has a first axis for morphs, and the model must work for any number "
    "of them: n[species] is (morphs,) or (morphs, stages), and x[species][trait] is (morphs, ...)."
)
_OWN_SOLVER = (
    "For an ODE inside a map, use diffrax.diffeqsolve(..., adjoint=diffrax.ForwardMode()). Or "
    "state the model with time='continuous', a period and events, and evodyn solves it."
)


class TimeWanted(InputError):
    """The model has asked for `p["t"]`, and was not given it."""


class Names(dict[str, Any]):
    """A dict that meets a misspelt key with the nearest one."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.what = what

    def __missing__(self, key: str) -> Any:
        error = unknown(self.what, key, self)
        raise TimeWanted(str(error)) if (self.what, key) == ("parameter", "t") else error

    def copy(self) -> "Names":
        return Names(self.what, self)


# Users may hand these dicts on to jit, scan and tree.map.
jax.tree_util.register_pytree_node(
    Names,
    lambda d: ([d[k] for k in sorted(d)], (d.what, tuple(sorted(d)))),
    lambda aux, values: Names(aux[0], dict(zip(aux[1], values, strict=True))),
)


def call_user(role: str, function: Callable[..., Any], *args: Any) -> Any:
    try:
        with model_scope():
            return function(*args)
    except Exception as error:
        raise explain(role, error) from error


@contextlib.contextmanager
def forward_mode() -> Iterator[None]:
    """Explain a function that has only a reverse derivative, as ODE solvers have by default."""
    try:
        yield
    except (TypeError, NotImplementedError) as error:
        if "custom_vjp" not in str(error) and "custom_lin" not in str(error):
            raise
        raise InputError(
            "The model calls a function that has only a reverse-mode derivative, as diffrax has by "
            f"default and JAX's odeint always. evodyn needs forward mode. {_OWN_SOLVER}"
        ) from error


def explain(role: str, error: Exception) -> InputError:
    """Make an error that gives the user's own line, and the remedy."""
    frames = list(_own_frames(error))
    if not frames and isinstance(error, InputError):
        return InputError(str(error))
    where = ""
    if frames:
        where = f" at {frames[-1].filename}, line {frames[-1].lineno}:\n    {frames[-1].line}"
    return InputError(f"{role} failed{where or ':'}\n{_remedy(error)}")


def _own_frames(error: Exception) -> Iterator[traceback.FrameSummary]:
    libraries = [Path(jax.__file__).parents[1], Path(__file__).parents[2]]
    libraries.append(Path(sysconfig.get_path("stdlib")))
    for frame in traceback.extract_tb(error.__traceback__):
        path = Path(frame.filename)
        if not (frame.filename.startswith("<frozen") or any(map(path.is_relative_to, libraries))):
            yield frame


def _remedy(error: Exception) -> str:
    text = str(error).strip().split("\n")[0]
    if isinstance(error, InputError):
        return str(error)
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    if any("scipy/integrate" in file.as_posix() for file in files):
        return f"SciPy cannot take a traced value. {_OWN_SOLVER}"
    for kind, remedy in _REMEDIES.items():
        if isinstance(error, kind):
            return remedy
    if "immutable" in text or "item assignment" in text:
        return "JAX arrays cannot be assigned into. For a[i] = v, write a = a.at[i].set(v)."
    if "Only scalar arrays can be converted" in text:
        return _MATH
    if "concrete values of integer type" in text:
        return _SIZE
    if any(word in text.lower() for word in ("shape", "broadcast", "dimension", "unpack", "indic")):
        return f"{text}\n{_SHAPES}"
    return f"{type(error).__name__}: {text}"
