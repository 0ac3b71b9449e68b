"""What messages call the parts of a problem. A filter is solved as the control of the adjoint."""

from typing import NamedTuple


class Words(NamedTuple):
    """Names, and the messages on a mode with a growth `rate` and a Hautus margin of some `size`."""

    operator: str
    port: str
    state_weight: str
    whole_state: str
    more: str
    reaching: str
    milder: str
    uncontrollable: str
    unobservable: str


CONTROL = Words(
    operator="P",
    port="an input",
    state_weight="state_weight",
    whole_state="state_weight or terminal_weight",
    more="more actuators or sensors",
    reaching="actuators that reach it",
    milder="a less extreme cost",
    uncontrollable="The plant cannot be stabilised: the inputs reach a mode with growth rate "
    "{rate:.3g} by {size:.0e} of their size. Try more actuators, other places for them, or a "
    "finite horizon.",
    unobservable="A mode that neither grows nor decays is invisible to the cost, which sees "
    "{size:.0e} of it, so no optimal feedback is stabilising. Try another output, or a "
    "state_weight.",
)

ESTIMATION = Words(
    operator="The covariance",
    port="a sensor",
    state_weight="state_noise",
    whole_state="state_noise",
    more="more sensors or disturbances",
    reaching="sensors that see it",
    milder="less extreme intensities",
    uncontrollable="The plant is not detectable: the sensors see a mode with growth rate "
    "{rate:.3g} by {size:.0e} of their size. Try more sensors, other places for them, or a finite "
    "horizon.",
    unobservable="The disturbances excite a mode that neither grows nor decays by {size:.0e} of "
    "their size, so the filter would never correct its error. Try further disturbances, or a "
    "state_noise.",
)
