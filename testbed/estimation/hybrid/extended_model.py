"""What the extended filter needs to know of a model, and which models it refuses."""

import io
import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.errors import NotApplicable
from testbed.estimation.modes import discrete_observer
from testbed.jit import Ints
from testbed.model import Box, Expression, Model, Noise, NonlinearFlow, NonlinearMap, NonlinearReset, Signal
from testbed.model.equations.program import continuous, program
from testbed.sets.box import clipped, hull


class Switching(NamedTuple):
    """By the estimate of the mode observer:

    mode        (estimates,): the position of a mode whose equations hold
    transition  (estimates, events): that of a transition whose reset the event brings
    following   (estimates, events): the next estimate
    """

    mode: Ints
    transition: Ints
    following: Ints


def switching(model: Model) -> Switching:
    """Raises NotApplicable unless the events tell the equations and the resets. After an impossible event,
    which takes an attack, the first that fit are used."""
    observer, transitions = discrete_observer(model), model.transitions
    if any(t.reset is not None and not t.observable for t in transitions):
        raise NotApplicable("an observable event at each reset of the state")
    if any(t.early for t in transitions):
        raise NotApplicable("steps that follow one mode, so no transition with `early` states")
    taken = np.zeros(observer.following.shape, np.int64)
    reachable = observer.reachable(observer.initial)
    for position, estimate in enumerate(observer.estimates):
        modes = [mode for mode in model.modes if mode.number in estimate]
        if position in reachable and len({_content((mode.flow, mode.readings)) for mode in modes}) > 1:
            listed = ", ".join(repr(mode.name or mode.number) for mode in modes[:4])
            raise NotApplicable(
                "observable events that reveal the current dynamics and sensors (current-state "
                f"observability), but the modes {listed}{', ...' * (len(modes) > 4)} cannot be told apart"
            )
        for event, name in enumerate(model.events):
            named = [k for k, t in enumerate(transitions) if t.event == name]
            possible = [k for k in named if transitions[k].source in estimate]
            if position in reachable and len({_content(transitions[k].reset) for k in possible}) > 1:
                raise NotApplicable(f"events that tell which reset took place, but '{name}' has several")
            taken[position, event] = (possible or named)[0]
    following = np.where(observer.following >= 0, observer.following, observer.following[0].clip(0))
    return Switching(observer.members.argmax(axis=1), taken, following)


def _content(item: object) -> bytes:
    """Equal for equal equations, whichever objects they share."""
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True
    pickler.dump(item)
    return buffer.getvalue()


def first_box(model: Model) -> Box:
    invariants = hull([model.modes[model.mode_index(q)].invariant for q in model.initial_modes])
    box = model.initial if model.initial.bounded else clipped(model.initial, invariants)
    if not box.bounded:
        raise NotApplicable("a bound, initial or invariant, on each state at time 0")
    return box


def with_parameters_as_states(model: Model) -> Model:
    """The same model, in which each uncertain parameter is a further state that never changes. A wrong
    parameter is a lasting error, so counting it as white noise would not keep the innovations white."""
    if not model.parameters:
        return model
    if any(p.varying and p.low < p.high for p in model.parameters):
        raise NotApplicable("uncertain parameters that stay constant in each run")
    equations, added = program(model), [p.name for p in model.parameters]
    same, flows = list(map(Expression, added)), continuous(model.modes[0].flow)
    kind, still = (NonlinearFlow, [Expression(0.0)] * len(added)) if flows else (NonlinearMap, same)
    box, noise = first_box(model), model.process_noise
    wider = Noise.gaussian(np.pad(noise.covariance, (0, len(added))), density=noise.density)
    return replace(
        model,
        states=[*model.states, *map(Signal, added)],
        parameters=(),
        modes=[
            replace(
                mode,
                flow=kind([*equations._right_side(mode.flow, [*model.input_names, *added]), *still]),
                invariant=Box.everywhere(len(wider.bound)),
            )
            for mode in model.modes
        ],
        transitions=[
            replace(
                t,
                guard=None,
                provided=None,
                reset=t.reset and NonlinearReset([*equations._jump(t.reset), *same]),
            )
            for t in model.transitions
        ],
        C=np.zeros(0) if model.modes[0].readings else np.pad(model.C, ((0, 0), (0, len(added)))),
        initial=Box(
            [*box.lower, *(p.low for p in model.parameters)],
            [*box.upper, *(p.high for p in model.parameters)],
        ),
        process_noise=wider,
        unsafe=(),
        domain=None,
    )
