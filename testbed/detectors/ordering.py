"""Signals in the order of their names, for methods that take them one by one."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.jit import Ints
from testbed.model import Box, Model, Parameter, Polyhedron, Region, Reset, Signal, Transition
from testbed.model.automaton import names
from testbed.model.flows import Affine, Flow


def order(signals: Sequence[Signal | Parameter]) -> Ints:
    """Their positions, sorted by name. x2 comes before x10."""
    keys = [(re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name) for name in names(signals)]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def sorted_model(model: Model) -> Model:
    """The same affine model, with its parameters and each kind of signal in that order."""
    kinds = ("states", "sensors", "inputs", "disturbances", "parameters")
    orders = {kind: order(getattr(model, kind)) for kind in kinds}
    x, y, u, d, _ = orders.values()

    def flow(old: Flow) -> Flow:
        if not isinstance(old, Affine):
            return old
        terms = {name: flow(old.terms[name]) for name in sorted(old.terms)}
        return type(old)(old.A[x][:, x], old.B[x][:, u], old.c[x], old.E[x][:, d], terms)  # type: ignore[arg-type]

    def box(old: Box, at: Ints = x) -> Box:
        return Box(old.lower[at], old.upper[at])

    def region(old: Polyhedron) -> Polyhedron:
        return old if isinstance(old, Region) else Polyhedron(old.H[:, x], old.h)  # a Region goes by names

    def transition(old: Transition) -> Transition:
        reset = old.reset and Reset(old.reset.A[x][:, x], old.reset.c[x])
        guard, provided = (each and region(each) for each in (old.guard, old.provided))
        return replace(old, guard=guard, provided=provided, reset=reset)

    return replace(
        model,
        **{kind: [getattr(model, kind)[i] for i in at] for kind, at in orders.items()},  # type: ignore[arg-type]
        C=model.C[y][:, x],
        D=model.D[y][:, d],
        modes=[replace(mode, flow=flow(mode.flow), invariant=box(mode.invariant)) for mode in model.modes],
        transitions=[transition(each) for each in model.transitions],
        initial=box(model.initial),
        domain=None if model.domain is None else box(model.domain),
        input_range=box(model.input_range, u),
        disturbance_range=box(model.disturbance_range, d),
        process_noise=model.process_noise._of(x),
        sensor_noise=model.sensor_noise._of(y),
        resolution=model.resolution[y],
        unsafe=[region(each) for each in model.unsafe],
    )
