"""Says why an adaptive solve has failed, with the line or the state that is to blame."""

from collections.abc import Sequence

import numpy as np

from hpcopt.introspection.tracebacks import quote
from hpcopt.models.base import Model
from hpcopt.stepping import layout
from hpcopt.stepping.settling import MOST_CUTS, MOST_STOPS
from hpcopt.system.events import MOST_EVENTS
from hpcopt.system.graph import Place

_SMOOTH = "Make it smooth, as with (1 + tanh(x / width)) / 2, or use two Events with a gap between their thresholds"


def failure(model: Model, places: Sequence[Place | None], record: np.ndarray) -> str:
    """Return nothing if the solve has not failed. `places` are those of its BlockKernels."""
    own = np.append(np.zeros(layout.FIRST), record[: layout.SCALARS_END])
    when, culprit = f"t = {own[layout.NOW]:.6g}", int(own[layout.CULPRIT])
    place = places[culprit] if culprit < len(places) else None
    line = quote(*place) if place else model.code.place
    match own[layout.PHASE]:
        case layout.BLEW_UP:
            return f"the model blows up, or its rates are NaN, at {when}"
        case layout.UNSTEADY | layout.TOO_LONG if own[layout.GOAL] == layout.STEADY:
            cause = (
                "the state still changes"
                if own[layout.PHASE] == layout.UNSTEADY
                else "it took problem.step_limit steps"
            )
            return f"no steady state was reached by {when}, where {cause}. The model may cycle, or grow without end"
        case layout.TOO_LONG:
            cause = ", while it followed a state through a deep trough" if own[layout.RESTARTS] else ""
            return f"the solve has taken problem.step_limit steps by {when}{cause}"
        case layout.ENDLESS:
            return f"events happen without end: {MOST_EVENTS:,}, which is the limit, have happened by {when}\n{line}"
        case layout.CHATTERS if own[layout.CUTS] > MOST_CUTS:
            return f"a switch on the state has flipped {MOST_CUTS:,} times by {when}, which is the limit\n{line}"
        case layout.CHATTERS if any(place == event.place for event in model.events):
            cause = "each follows the last at once. Have the effect move the state well away from the condition"
            return f"events happen without end at {when}: {cause}\n{line}"
        case layout.CHATTERS:
            cause = "the rates on both its sides push the state back onto it"
            return f"a switch flips back and forth without end at {when}, since {cause}. {_SMOOTH}\n{line}"
        case layout.RESTLESS:
            return f"the rates have switched {MOST_STOPS:,} times by {when}, which is the limit\n{model.code.place}"
        case layout.MISTIMED:
            return f"at {when}, an event's next time is past or NaN: expected rising times, from 0 on\n{line}"
        case layout.UNDERFLOWS:
            name = model.state_names[culprit]
            return (
                f"{name} falls below 1e-290 and then regrows, by {when}. No float can follow that. Give {name} a small "
                "inflow, such as imported cases, or write the model for its logarithm"
            )
    return ""
