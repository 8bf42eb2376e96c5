"""Fitting a plane to scattered values."""

from typing import NamedTuple

import numpy as np

from .._engine.lanes import concatenate, total, xp
from .._types import Array
from .linear_algebra import product, pseudo_inverse, transpose


class Fit(NamedTuple):
    value: Array  # at offset zero
    slope: Array
    scatter: Array  # the covariance of the residuals; NaN if fewer than two samples are to spare
    leverage: Array  # the covariance of value and slope, for a scatter of one


def linear_fit(offsets: Array, values: Array) -> Fit:
    """Fit by ordinary least squares. A sample is a column of each, left out if it has NaN."""
    known = ~xp.isnan(values).any(axis=0)
    design = xp.where(known, concatenate([xp.ones_like(offsets[:1]), offsets]), 0.0)
    values, spare = xp.where(known, values, 0.0), total(known) - len(design)
    inverse = pseudo_inverse(design)
    coefficients = product(values, inverse)
    residuals = values - product(coefficients, design)
    scatter = product(residuals, transpose(residuals)) / xp.where(spare < 2, np.nan, spare)
    leverage = product(transpose(inverse), inverse)
    return Fit(coefficients[:, 0], coefficients[:, 1:], scatter, leverage)
