import math

import pytest

from dolfinx_riccati.subspace.acceptance import UNKNOWN, Error, Record, StoppingRule, Verdict
from dolfinx_riccati.subspace.estimators import truncation

TINY, LARGE = Error(1e-12, 1e-12), Error(1e-5, 1e-5)
RULE = StoppingRule(1e-8, max_basis=100)


def verdicts(truncations, rounding, last=True, rule=RULE, **more):
    history = [Record(error, can_refine=not last, **more) for error in truncations]
    return [rule.decide(history[: i + 1], lambda: rounding)[0] for i in range(len(history))]


@pytest.mark.parametrize(
    ("error", "rounding", "last", "verdict"),
    [
        (TINY, TINY, True, Verdict.ACCEPT),
        (Error(1e-12, 1e-5), TINY, True, Verdict.GROW),
        (truncation(TINY, 4e9, grew=True), TINY, True, Verdict.GROW),
        (TINY, LARGE, True, Verdict.ROUNDING),
        (TINY, Error(1e-12, 1e-5), False, Verdict.REFINE),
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


def test_each_limit_ends_a_solve_with_its_own_verdict():
    assert verdicts([TINY], TINY, size=101) == [Verdict.SIZE_LIMIT]
    assert verdicts([LARGE] * 151, TINY)[-2:] == [Verdict.GROW, Verdict.STALLED]
    assert verdicts([UNKNOWN] * 9, TINY, overflowed=True)[-2:] == [Verdict.GROW, Verdict.OVERFLOW]
    for last, verdict in (False, Verdict.REFINE), (True, Verdict.OVERFLOW):
        assert verdicts([UNKNOWN], TINY, last, overflowed=True, complete=True) == [verdict]


def test_a_gain_without_digits_is_refused_if_there_are_penalties():
    assert verdicts([TINY], Error(0.0, 0.1)) == [Verdict.WARN]
    assert verdicts([TINY], Error(0.0, 0.1), rule=RULE._replace(penalties=True)) == [
        Verdict.ROUNDING
    ]


def test_the_secondary_error_is_followed_until_it_stalls_and_only_while_there_is_room():
    assert verdicts([TINY] * 3, TINY, secondary=1e-5) == [Verdict.GROW] * 2 + [Verdict.ACCEPT]
    assert verdicts([TINY], TINY, secondary=1e-5, size=51) == [Verdict.ACCEPT]


def test_a_bound_on_the_rounding_saves_its_measurement():
    assert RULE.decide([Record(TINY, TINY)], pytest.fail) == (Verdict.ACCEPT, TINY)
