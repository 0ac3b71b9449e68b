import itertools
import signal

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_riccati as dr
from dolfinx_riccati.linalg.shell import Shell
from dolfinx_riccati.stepwise.exponential import propagate


def eigenvalues(system):
    return dr.spectrum(system, count=1)[0]


def exponential(system):
    dynamics = system._inner.plant.A(0.0)
    state = np.full((len(system._inner.plant.space.free), 1), 600**-0.5)
    try:
        return dynamics.state_norms(propagate(dynamics, 0.01, state, np.array([1e-8])))[0]
    finally:
        dynamics.destroy()


@pytest.mark.slow
@pytest.mark.parametrize("work", [eigenvalues, exponential])
@pytest.mark.parametrize("where", ["on entry", "in the product"])
def test_an_interrupt_in_a_callback_reaches_the_caller(monkeypatch, work, where):
    A = 601**2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(600, 600), format="csr")
    system = dr.System.from_matrices(A, np.ones(600))
    expected, mult, calls = work(system), Shell.mult, itertools.count()

    def interrupt(*_):
        raise KeyboardInterrupt

    def interrupted(self, *arguments):
        if next(calls) == 3:
            if where == "on entry":
                signal.raise_signal(signal.SIGINT)
            else:
                self._action = interrupt
        mult(self, *arguments)

    monkeypatch.setattr(Shell, "mult", interrupted)
    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            work(system)
        assert signal.getsignal(signal.SIGINT) is interrupt
    finally:
        signal.signal(signal.SIGINT, before)
    assert work(system) == pytest.approx(expected, rel=1e-9)
