"""Many arrays as one of each type, since every argument of a compiled call costs microseconds."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._types import Array
from .lanes import xp


class Packing:
    """The place of each array. Its shape leaves out the lanes, which stay the last axis."""

    def __init__(self, shapes: Sequence[Any]) -> None:
        self.shapes = shapes
        types = dict.fromkeys(v.dtype for v in shapes)
        self.members = {t: [k for k, v in enumerate(shapes) if v.dtype == t] for t in types}
        self.sizes = {t: [math.prod(shapes[k].shape) for k in ks] for t, ks in self.members.items()}

    def packs(self, *lanes: int) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((sum(sizes), *lanes), t) for t, sizes in self.sizes.items()]

    def pack(self, arrays: Sequence[Array], lanes: int | None = None) -> list[Array]:
        """Pack arrays with equally many lanes, or spread them over `lanes` with zeros beyond."""
        packs, used = [], lanes and max(array.shape[-1] for array in arrays)
        for dtype, members in self.members.items():
            rows = [arrays[k].reshape(-1, arrays[k].shape[-1]) for k in members]
            if lanes is None:
                packs.append(xp.concatenate(rows))
                continue
            packs.append(pack := np.zeros((sum(self.sizes[dtype]), lanes), dtype))
            first = 0
            for part in rows:
                pack[first : (first := first + len(part)), :used] = part
        return packs

    def unpack(self, packs: Sequence[Array]) -> list[Array]:
        """Undo `pack`. Packs without lanes give arrays without them."""
        arrays: dict[int, Array] = {}
        for pack, (dtype, members) in zip(packs, self.members.items(), strict=True):
            parts = xp.split(pack, np.cumsum(self.sizes[dtype])[:-1])
            for k, rows in zip(members, parts, strict=True):
                arrays[k] = rows.reshape(self.shapes[k].shape + pack.shape[1:])
        return [arrays[k] for k in sorted(arrays)]
