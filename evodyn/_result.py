"""What all results share: a status, a readable repr, and conversion to xarray."""

import functools
import html
import json
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, ParamSpec, TypeVar

import jax
import numpy as np

from ._engine.lanes import is_traced
from ._engine.records import PickledByValue, Record
from ._errors import EvodynWarning, NoAnswer
from ._fields import Field, Source, dataset, value_of, variables_of
from ._io.files import FORMAT_VERSION, save
from ._io.json import plain, strict_json
from ._progress import showing
from ._status import REMEDY, Codes, Status
from ._types import Array, Params, T
from .model.community._community import Community
from .model.community._layout import Layout
from .model.user_code._tracebacks import forward_mode

if TYPE_CHECKING:
    import xarray

R = TypeVar("R", bound="Result")
P = ParamSpec("P")
_BY_DIFFERENCES = (
    "Autodiff gives no derivative of this model, or one that its values contradict, so it was "
    "differentiated by differences of values. For a smooth model those are good to about 1e-10. A "
    "standard_error includes their measured error."
)


class Result(Record, PickledByValue):
    """The base of every result."""

    _community: Community
    _code: Array

    _fields: ClassVar[tuple[Field, ...]] = ()
    _shown: ClassVar[dict[str, Source]] = {}
    _rows: ClassVar[Any] = ()  # the dimensions that become the rows of a CSV file
    _answers: ClassVar[Codes] = Codes({Status.CONVERGED})

    @property
    def status(self) -> Any:
        """`"converged"`, or why not. A batch from `vmap` gives an array of words."""
        return Status.words(self._code)

    @property
    def converged(self) -> Array:
        """Whether the status is `"converged"`. Unlike `status`, it can be used under `jit`."""
        return self._code == Status.CONVERGED

    def to_xarray(self) -> "xarray.Dataset":
        """Convert to a Dataset, with the model, parameters, seed and versions as attributes."""
        batch = tuple(f"batch_{k}" for k in range(np.ndim(self._code)))
        variables = {"status": ((), self.status)} | variables_of(self)
        variables = {k: (batch + dims, value) for k, (dims, value) in variables.items()}
        attributes = provenance(self._community, type(self).__name__) | self._attributes()
        attributes |= {"derivatives": "differences"} if self._by_differences else {}
        return dataset(variables, self._community.labels, batch + self._rows, attributes)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write to `.nc`, `.csv` or `.zarr`. An existing file is replaced only with `force`."""
        save(self, path, force=force)

    @property
    def _layout(self) -> Layout:
        return self._community.layout

    def _attributes(self) -> dict[str, str]:
        return {}

    def _summary(self) -> dict[str, Any]:
        """Give the fields shown by `repr` and by `--json`."""
        found = {key: value_of(self, source) for key, source in self._shown.items()}
        return {key: value for key, value in found.items() if value is not None}

    @property
    def _by_differences(self) -> bool:
        """Whether the result rests on derivatives that were taken from values."""
        return self._community.equations.by_differences

    def _is_answer(self) -> bool:
        return bool(self._answers.has(self._code))

    def _reason(self) -> str:
        return REMEDY.get(Status(int(self._code)), "")

    def _warnings(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self):
            return f"{name}(traced)"
        if np.ndim(self._code):
            return f"{name}(batch of shape {np.shape(self._code)})"
        fields = {"status": self.status} | self._summary()
        lines = [f"  {key}={_short(plain(value))}," for key, value in fields.items()]
        return "\n".join([f"{name}(", *lines, ")"])

    def _repr_html_(self) -> str | None:
        """Show the result as a table in a notebook."""
        if is_traced(self) or np.ndim(self._code):
            return None
        markup = "<tr>" + '<td style="text-align: left">{}</td>' * 3 + "</tr>"
        rows = [
            markup.format(*map(html.escape, (key.replace("_", " "), *row)))
            for key, value in ({"status": self.status} | self._summary()).items()
            for row in _table_rows(plain(value), "", self._layout.names)
        ]
        return f"<table><caption>{type(self).__name__}</caption>{''.join(rows)}</table>"


def _table_rows(value: Any, path: str, names: Params) -> Iterator[tuple[str, str]]:
    """Yield the name and the text of each value within a field."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _table_rows(inner, f"{path}.{key}".lstrip("."), names)
        return
    while isinstance(value, list) and len(value) == 1:  # a lone morph
        value = value[0]
    entries = names.get(f"{path}_entry") or names.get(f"{path}_stage")
    if entries and np.shape(value) == (len(entries),):
        yield from ((f"{path}[{k}]", _short(v)) for k, v in zip(entries, value, strict=True))
    else:
        yield path, value if isinstance(value, str) else _short(value)


def verb(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public analysis. It shows its progress, and treats NaN as data as JAX does."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"), showing(function.__name__), forward_mode():
            return function(*args, **kwargs)

    return call


def deliver(result: R, throw: bool) -> R:
    """Raise if a single call has no answer. Under jit or vmap, failure stays in the status."""
    if is_traced(result):
        return result
    if throw and not result._is_answer():
        raise NoAnswer(f"No answer ({result.status}). {result._reason()}", result)
    for message in result._warnings() + [_BY_DIFFERENCES] * result._by_differences:
        warnings.warn(message, EvodynWarning, stacklevel=4)
    return result


def stacked_results(results: Sequence[R]) -> R:
    """Stack results as a batch. Their pulses have served, and may differ in number."""

    def bare(result: Any) -> Any:
        community = result._community._replace(pulses=None)
        return result._replace(_community=community)

    return jax.tree.map(lambda *parts: np.stack(parts), *map(bare, results))


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_short(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join([*map(_short, value[:12]), *["..."] * (len(value) > 12)]) + "]"
    return f"{value:.9g}" if isinstance(value, float) else repr(value)


def provenance(c: Community, kind: str) -> dict[str, Any]:
    from importlib.metadata import version

    from ._version import __version__

    versions = {"evodyn": __version__} | {k: version(k) for k in ("jax", "jaxlib", "numpy")}
    start = c.layout.densities(np.asarray(c.n0)) | _flat(c.layout.traits(np.asarray(c.x0)))
    spaces = c.space.species
    variances = {k: c.layout[k].named(np.asarray(s.variance)[..., 0]) for k, s in spaces.items()}
    return {
        "evodyn_format": FORMAT_VERSION,
        "result": kind,
        "model": c.definition.name,
        "species": ",".join(c.definition.species),
        "parameters": strict_json(c.equations.params),
        "start": strict_json(start),
        "variances": strict_json(_flat(variances)),
        "seed": strict_json(c.seed),
        "versions": json.dumps(versions),
    } | ({"names": json.dumps(c.layout.names)} if c.layout.names else {})


def _flat(by_species: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {f"{s}.{t}": v for s, traits in by_species.items() for t, v in traits.items()}
