"""Known data that vary with time, such as a source or a target, as piecewise polynomials.

The exact flow carries polynomials as further states. Only the data that a user gives, the
*drivers*, are examined for jumps and kinks; what is derived from them is interpolated between.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterable

import numpy as np

from dolfinx_riccati.dense import fitting, piecewise
from dolfinx_riccati.dense.extended import Matrix, rounded
from dolfinx_riccati.dense.interpolation import EmpiricalInterpolation
from dolfinx_riccati.linalg import blocks
from dolfinx_riccati.linalg.basis import Basis
from dolfinx_riccati.model.space import Space
from dolfinx_riccati.model.terms import Driver, Term
from dolfinx_riccati.support.arrays import Array

# A field is examined through so many random combinations of its entries, at so many equal times.
_SKETCHES, _PROBES = 6, 128
# The changes of a field are kept down to this fraction of the largest on each piece.
_RESOLUTION = 1e-14


class Tabulated(Term[Matrix]):
    """base + modes · pieces(t), as a column. Data that are not of mesh size have no modes."""

    def __init__(self, base: Matrix, modes: Array | None, pieces: piecewise.Piecewise) -> None:
        self.base, self.modes, self.pieces = base, modes, pieces
        self._spread = spread = np.eye(len(base)) if modes is None else modes
        super().__init__(lambda t: base + spread @ pieces(t)[:, None], varies=True)

    def span(self) -> Array:
        """Return columns that span all values."""
        return np.hstack([rounded(self.base), self._spread])


def breaks(space: Space, drivers: Iterable[Driver], horizon: float, tolerance: float) -> Array:
    """Return the times between which all the drivers are polynomials to a tolerance. Collective."""
    found, landmarks = [np.array([0.0, horizon])], functools.cache(space.landmarks)
    for name, term in drivers:
        if isinstance(term, Tabulated):
            found.append(term.pieces.breaks)
            continue
        random = np.random.default_rng(space.comm.rank)
        weights = random.standard_normal((len(term.latest), _SKETCHES))

        def sketch(t: float, term: Term[Matrix] = term, weights: Array = weights) -> Array:
            return blocks.inner(space.comm, weights, rounded(term(t)))

        marks = landmarks(horizon)
        fit = fitting.fit(sketch, horizon, tolerance, name, probes=_PROBES, landmarks=marks)
        found.append(fit.breaks)
    return np.unique(np.concatenate(found))


def tabulated(term: Term[Matrix], times: Array, space: Space | None = None) -> Term[Matrix]:
    """Interpolate a column between breaks, compressed if it lies in a space. Collective."""
    if not term.varies or isinstance(term, Tabulated):
        return term
    base, pieces = term(0.0), []
    with Basis(space.M) if space else contextlib.nullcontext() as modes:
        for start, end in itertools.pairwise(times):
            values = [rounded(term(t) - base) for t in piecewise.inner_nodes(start, end)]
            change = np.hstack(values) @ piecewise.FROM_INNER_NODES.T
            if modes is not None:
                modes.extend(change, np.inf, _RESOLUTION)
                change = modes.coordinates(change)
            pieces.append(change.T)
    width = pieces[-1].shape[1]
    coefficients = np.array([np.pad(c, ((0, 0), (0, width - c.shape[1]))) for c in pieces])
    columns = None if modes is None else modes.columns
    return Tabulated(base, columns, piecewise.Piecewise(times, coefficients))


def signals(
    all_pieces: list[piecewise.Piecewise], times: Array, tolerance: float
) -> tuple[EmpiricalInterpolation, Array]:
    """Interpolate some polynomials between common breaks. Also return the degree on each piece."""
    nodes = [piecewise.inner_nodes(*pair) for pair in itertools.pairwise(times)]
    parts = []
    for pieces in all_pieces:
        values = pieces.at_all(np.array(nodes))
        change, size = np.ptp(values, axis=(0, 1)), np.abs(values).max(axis=(0, 1))
        unit = tolerance * change + fitting.ROUNDING * size.max(initial=0.0)
        parts.append((values - values[0, 0]) / np.where(unit > 0, unit, 1.0))
    coefficients = piecewise.FROM_INNER_NODES @ np.concatenate(parts, axis=2)
    needed = np.abs(coefficients).max(axis=2, initial=0.0) > 1
    degrees = np.max(needed * np.arange(piecewise.DEGREE + 1), axis=1)
    sketches = piecewise.Piecewise(times, np.stack([coefficients] * 2, axis=2))
    return EmpiricalInterpolation.of(sketches), degrees
