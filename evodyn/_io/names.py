"""Keeping every name apart in a Dataset, and intact in a file."""

import hashlib
import json
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

if TYPE_CHECKING:
    import xarray

VARIED = "varied"
_ATTRIBUTE = "evodyn_names"
_LONGEST = 200  # bytes; a Zarr array is a folder, and most systems allow 255


class Given(str):
    """A name that the user chose. As a key it equals no other name, however that is spelt."""

    __slots__ = ("origin",)
    origin: Any

    def __new__(cls, text: str, origin: Any) -> "Given":
        name = super().__new__(cls, text)
        name.origin = origin
        return name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Given) and (str(self), self.origin) == (str(other), other.origin)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((str(self), self.origin))

    def __reduce__(self) -> tuple[Any, ...]:
        return Given, (str(self), self.origin)


def spellings(names: Iterable[str]) -> dict[str, str]:
    """Spell all names apart. Of two that are alike, one gets a trailing underscore.

    `status` goes first, then what was varied, then evodyn's own names, then the model's.
    """

    def rank(name: str) -> int:
        if isinstance(name, Given):
            return 1 if name.origin == VARIED else 3
        return 0 if name == "status" else 2

    ordered = sorted(dict.fromkeys(names), key=rank)
    wanted, taken, spelt = set(map(str, ordered)), set(), {}
    for name in ordered:
        text = str(name)
        while text in taken or (text != str(name) and text in wanted):
            text += "_"
        taken.add(text)
        spelt[name] = text
    return spelt


def escapes(data: "xarray.Dataset", as_folders: bool) -> dict[str, str]:
    """Give stand-ins for the names that a file would mangle."""
    names = [str(name) for name in dict.fromkeys([*data.variables, *data.dims])]
    folded = [name.casefold() for name in names]

    def unsafe(name: str) -> bool:
        listed = name in data.coords and name not in data.dims  # in an attribute, between spaces
        if not name.isprintable() or name.startswith(("__", "_nc4")) or (listed and " " in name):
            return True
        confused = sys.platform in ("darwin", "win32") and folded.count(name.casefold()) > 1
        long = len(name.encode()) > _LONGEST
        return long or (as_folders and ("\\" in name or name == "zarr.json" or confused))

    def stand_in(name: str) -> str:
        data = name.encode(errors="surrogatepass")
        legible = quote(data, safe="").lstrip("_")[: _LONGEST // 2]
        return f"{legible}-{hashlib.sha256(data).hexdigest()[:8]}"

    return {name: stand_in(name) for name in names if unsafe(name)}


def escaped(data: "xarray.Dataset", stand_ins: dict[str, str]) -> "xarray.Dataset":
    if not stand_ins:
        return data
    return data.rename(stand_ins).assign_attrs({_ATTRIBUTE: json.dumps(stand_ins)})


def unescaped(data: "xarray.Dataset") -> "xarray.Dataset":
    stand_ins = json.loads(data.attrs.pop(_ATTRIBUTE, "{}"))
    return data.rename({v: k for k, v in stand_ins.items()}) if stand_ins else data
