import math

import pytest

from dolfinx_riccati.subspace.acceptance import (
    UNKNOWN,
    Error,
    StoppingCriterion,
    Verdict,
    truncation,
)

TINY, LARGE = Error(1e-12, 1e-12), Error(1e-5, 1e-5)


def verdicts(truncations, rounding, can_grow=True, last=True):
    criterion = StoppingCriterion(1e-8)
    return [
        criterion.decide(error, UNKNOWN, lambda: rounding, can_grow=can_grow, last_precision=last)
        for error in truncations
    ]


@pytest.mark.parametrize(
    ("error", "rounding", "last", "verdict"),
    [
        (TINY, TINY, True, Verdict.ACCEPT),
        (Error(1e-12, 1e-5), TINY, True, Verdict.GROW),
        (truncation(TINY, 4e9, grew=True), TINY, True, Verdict.GROW),
        (TINY, LARGE, True, Verdict.ROUNDING),
        (TINY, Error(1e-12, 1e-5), False, Verdict.ROUNDING),
        (TINY, Error(1e-12, 1e-5), True, Verdict.WARN),
        (TINY, Error(math.inf, math.inf), True, Verdict.ROUNDING),
    ],
)
def test_each_of_the_three_conditions_is_needed(error, rounding, last, verdict):
    assert verdicts([error], rounding, last=last) == [verdict]


def test_a_level_error_is_blamed_on_rounding_only_if_that_is_as_large():
    assert set(verdicts([LARGE] * 20, TINY)) == {Verdict.GROW}
    assert verdicts([LARGE] * 4, LARGE) == [Verdict.GROW] * 3 + [Verdict.ROUNDING]
    assert verdicts([LARGE], TINY, can_grow=False) == [Verdict.STALLED]
