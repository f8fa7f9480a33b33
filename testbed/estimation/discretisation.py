"""An exactly known discrete-time model that contains a continuous-time or uncertain affine one.

With the period T, the matrices at the middle of the parameters' intervals, and G the integral of exp(A t)
over one period, a step in one mode is

    x(k+1) = exp(A T) x(k) + G (B u + c + w) + integral of exp(A (T - t)) p(t).

Here p is what the parameters add to the flow. In a step with a switch, p also holds the difference between
the two flows from the switch on. Its share is kept apart as the mismatch, so that no other step pays for it.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import ConfigError, NotApplicable
from testbed.estimation.dynamics import UncertainAffine, with_inputs
from testbed.estimation.flow_bounds import Crossings, crossings, parameter_error, regions
from testbed.jit import Floats
from testbed.model.automaton import Model
from testbed.model.cache import per_model
from testbed.model.flows import AffineFlow, AffineMap, check_array
from testbed.model.noise import SIGMAS, Noise
from testbed.sets import Box
from testbed.sets.box import clipped, hull
from testbed.sets.intervals import peak
from testbed.sets.matrices import exponential, majorant, square_root

_PIECES = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Sampled(Model):
    """The process noise bounds the error of a step without a switch."""

    covariance: Floats
    """(modes, states, states): that of this error, for a filter's design."""
    mismatch: Floats
    """(states,): the further error of a step with a switch between different dynamics."""
    crossings: Crossings | None
    """None if the switches fall on samples."""
    conditional: bool
    """Whether the bounds rest on the invariants and on the range of the commands, be that only zero."""


def mismatch_of(model: Model) -> Floats:
    return model.mismatch if isinstance(model, Sampled) else np.zeros(len(model.states))


def crossings_of(model: Model) -> Crossings | None:
    return model.crossings if isinstance(model, Sampled) else None


def zero_order_hold(A: ArrayLike, B: ArrayLike, seconds: float) -> tuple[Floats, Floats]:
    """The exact step of `dx/dt = A x + B u` over an interval in which `u` is held.

    Its accuracy does not depend on the units of the states, and an entry that is zero by the structure of `A`
    and `B` is exactly zero. A decay to below 1e-16 of the start comes out as zero.

    Args:
        A: (states, states), per second.
        B: (states, inputs), in each state's unit per second and per unit of the input.
        seconds: The length of the interval.

    Returns:
        The matrices `Ad` (states, states) and `Bd` (states, inputs) of `x(k+1) = Ad x(k) + Bd u(k)`.

    Raises:
        ConfigError: If the shapes do not fit, or a number is not finite.

    Examples:
        A mass of 1 kg, pushed for 2 s:

        >>> from testbed.estimation import zero_order_hold
        >>> Ad, Bd = zero_order_hold([[0, 1], [0, 0]], [[0], [1]], 2.0)
        >>> Ad.tolist(), Bd.tolist()
        ([[1.0, 2.0], [0.0, 1.0]], [[2.0], [2.0]])
    """
    A, B = np.array(A, dtype=float, ndmin=2), np.array(B, dtype=float)
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    check_array("A", A, (len(A), len(A)))
    check_array("B", B, (len(A), B.shape[1]))
    if not np.isfinite(seconds):
        raise ConfigError("seconds", f"should be finite, not {seconds}")
    step, integral = exponential(A, seconds)
    return step, integral @ B


def step_covariance(A: Floats, Q: Floats, seconds: float) -> Floats:
    """The covariance that white noise of the intensity Q gives the state of dx/dt = A x + w in `seconds`.

    It is the integral of exp(A t) Q exp(A t)', by its series for a short step whose length is then doubled.
    Van Loan's block matrix gives the same, but holds exp(-A t), which overflows for fast stable modes.
    """
    doublings = max(int(np.frexp(np.abs(np.linalg.eigvals(np.abs(A * seconds))).max())[1]) + 2, 0)
    step, total = seconds * 0.5**doublings, np.zeros_like(A)
    for k in range(2 * len(A) + 16, 0, -1):  # Horner's rule
        moved = A @ total
        total = (Q + (moved + moved.T)) * (step / k)
    change = A @ exponential(A, step)[1]  # exp(A t) - I: without I, slow states keep their digits
    for _ in range(doublings):
        moved = total + change @ total
        total, change = total + moved + moved @ change.T, 2 * change + change @ change
    return (total + total.T) / 2


def held_covariance(A: Floats, Q: Floats, seconds: float) -> Floats:
    """The covariance of a w that is held for `seconds`, and moves the state of dx/dt = A x + w as white noise
    of the intensity Q does. It tends to Q / seconds for a short step.

    Raises NotApplicable if no held w does, because an undamped oscillation fits the step a whole number of
    times.
    """
    rates = np.linalg.eigvals(A * seconds)
    if (np.abs(np.expm1(rates[np.abs(rates.imag) > np.pi])) < 1e-6).any():
        raise NotApplicable(
            "a period that is no multiple of the period of an undamped oscillation, to simulate white noise"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        covariance, G = step_covariance(A, Q, seconds), exponential(A, seconds)[1]
    if not np.isfinite(covariance).all():
        raise NotApplicable("dynamics that stay finite over one sample; shorten the period")
    noisy = np.ix_(*[covariance.diagonal() > 0] * 2)
    unit, root = np.sqrt(covariance[noisy].diagonal())[:, None], np.zeros_like(covariance)
    root[noisy] = unit * np.linalg.solve(G[noisy] * unit.T / unit, square_root(covariance[noisy]) / unit)
    return root @ root.T


def discretise(model: Model) -> Model:
    """A discrete-time model without uncertain parameters whose runs include those of `model` at its samples.

    Use it to design a discrete-time method for any affine plant. Each mode gets the zero-order hold of its
    dynamics at the middle of the parameters' intervals. What the parameters can add in one step goes into the
    bound of the process noise, which then holds while the state keeps its invariants and the commands keep
    their range.

    That bound is for a step within one mode. A step in which continuous-time dynamics switch can err by more,
    which the filters of this package allow for.

    Args:
        model: A model whose modes are all `AffineFlow` or all `AffineMap`, without disturbances.

    Returns:
        A model with the same signals, modes and period, in which each flow is an `AffineMap`. It is `model`
        itself if that is already discrete-time and has no uncertain parameters.

    Raises:
        NotApplicable: If the error of a step has no bound, or if continuous-time dynamics are reset, sampled
            irregularly, or can switch unobserved or twice between two samples.

    Examples:
        A room that cools with a time constant of 10 s, sampled each second:

        >>> from testbed.estimation import discretise
        >>> from testbed.model import AffineFlow, Box, Mode, Model, Noise, Signal
        >>> room = Model(
        ...     period=1.0,
        ...     states=[Signal("air", "K")],
        ...     sensors=[Signal("air", "K")],
        ...     C=[[1.0]],
        ...     modes=[Mode(1, "cooling", AffineFlow([[-0.1]]), Box.everywhere(1))],
        ...     initial=Box([19], [21]),
        ...     initial_modes=[1],
        ...     process_noise=Noise([0.01]),
        ...     sensor_noise=Noise([0.1]),
        ... )
        >>> discretise(room).modes[0].flow.A.round(4).tolist()
        [[0.9048]]
    """
    flows = [mode.flow for mode in model.modes if isinstance(mode.flow, AffineMap | AffineFlow)]
    if len(flows) < len(model.modes) or len({isinstance(flow, AffineMap) for flow in flows}) > 1:
        raise NotApplicable("either continuous-time or discrete-time affine dynamics in every mode")
    if model.disturbances:
        raise NotApplicable("dynamics without disturbances")
    if isinstance(flows[0], AffineFlow):
        return _from_flows(model, flows)
    return _from_maps(model, flows) if any(flow.terms for flow in flows) else model


def _from_maps(model: Model, flows: list[AffineMap | AffineFlow]) -> Sampled:
    rates, n = [UncertainAffine.of(model, flow) for flow in flows], len(model.states)
    boxes = [clipped(mode.invariant, model.domain) for mode in model.modes]
    error = _parameter_error(model, rates, boxes)
    covariance = np.tile(model.process_noise.covariance + np.diag(error**2), (len(flows), 1, 1))
    steps, bound = [flow.nominal for flow in rates], model.process_noise.bound + error
    return _built(
        model, steps, boxes, bound, covariance, np.zeros(n), None, any(flow.radius.any() for flow in rates)
    )


@per_model
def _from_flows(model: Model, flows: list[AffineMap | AffineFlow]) -> Sampled:
    rates, n, period = [UncertainAffine.of(model, flow) for flow in flows], len(model.states), model.period
    sides = [(model.mode_index(t.source), model.mode_index(t.target)) for t in model.transitions]
    changes = [_change(rates[source].nominal, rates[target].nominal) for source, target in sides]
    if any(change.any() and not t.observable for t, change in zip(model.transitions, changes, strict=True)):
        raise NotApplicable("an observable event at each switch between different continuous-time dynamics")
    if model.intervals is not None:
        raise NotApplicable("regular sampling of its dynamics")
    if any(t.reset is not None for t in model.transitions):
        raise NotApplicable("continuous-time dynamics whose state is not reset at switches")
    boxes = regions(model, rates)
    error, found = _parameter_error(model, rates, boxes), crossings(model, rates, boxes)

    steps, gains, bounds, covariance = [], [], [], []
    for flow in rates:
        A, noise = flow.nominal[:, :n], model.process_noise
        with np.errstate(over="ignore", invalid="ignore"):
            (step, G), gain = exponential(A, period), _absolute_integral(A, period)
        if not np.isfinite(gain).all():
            raise NotApplicable("dynamics that stay finite over one sample; shorten the period")
        steps.append(np.hstack([step, G @ flow.nominal[:, n:]]))
        gains.append(gain)
        spread = step_covariance(A, noise.covariance, period) if noise.density else G @ noise.covariance @ G.T
        bounds.append(
            (SIGMAS * np.sqrt(spread.diagonal()) if noise.density else np.abs(G) @ noise.bound) + gain @ error
        )
        covariance.append(spread + np.diag((gain @ error) ** 2))

    mismatch = np.zeros(n)
    for (source, _), change, arrival in zip(sides, changes, found.arrivals, strict=True):
        if arrival is not None:
            lower, upper = -arrival.support(-np.eye(n)), arrival.support(np.eye(n))
            difference = peak(change, *with_inputs(model, np.minimum(lower, upper), upper))
            if np.isinf(difference).any():
                raise NotApplicable(
                    "bounds on the states and commands by which two modes' continuous-time dynamics differ"
                )
            mismatch = np.maximum(mismatch, gains[source] @ difference)
    for q in map(model.mode_index, model.initial_modes):  # a run may start within a guard
        boxes[q] = hull([boxes[q], model.initial])
    bound = np.max(bounds, axis=0)
    conditional = any(part.any() for part in (*changes, *(flow.radius for flow in rates)))
    return _built(model, steps, boxes, bound, np.array(covariance), mismatch, found, conditional)


def _change(before: Floats, after: Floats) -> Floats:
    return np.where(np.abs(after - before) > 4 * np.spacing(np.abs(before)), after - before, 0.0)


def _parameter_error(model: Model, rates: list[UncertainAffine], boxes: list[Box]) -> Floats:
    error = np.max(
        [parameter_error(model, flow, box) for flow, box in zip(rates, boxes, strict=True)], axis=0
    )
    if np.isinf(error).any():
        raise NotApplicable(
            "exactly known dynamics, or bounds (invariants, domain, range of commands) on each state and "
            "command that an uncertain parameter multiplies"
        )
    return error


def _absolute_integral(A: Floats, period: float) -> Floats:
    """A bound on the integral of |exp(A t)| over one period, piece by piece."""
    piece, power, total = exponential(A, period / _PIECES)[0], np.eye(len(A)), np.zeros_like(A)
    for _ in range(_PIECES):
        total, power = total + np.abs(power), power @ piece
    return total @ np.abs(exponential(majorant(A), period / _PIECES)[1])


def _built(
    model: Model,
    steps: list[Floats],
    boxes: list[Box],
    bound: Floats,
    covariance: Floats,
    mismatch: Floats,
    found: Crossings | None,
    conditional: bool,
) -> Sampled:
    n, noise = len(model.states), Noise(bound, model.process_noise.kind)
    noise.variance = covariance.max(axis=0).diagonal().copy()
    if model.process_noise.stated:  # a model has one noise for all modes
        noise = Noise.gaussian(
            covariance[0] if (covariance == covariance[0]).all() else np.diag(noise.variance)
        )
    modes = [
        replace(mode, flow=AffineMap(step[:, :n], step[:, n:-1], step[:, -1]), invariant=box)
        for mode, step, box in zip(model.modes, steps, boxes, strict=True)
    ]
    content = {field.name: getattr(model, field.name) for field in fields(Model)}
    content |= {"modes": modes, "parameters": (), "process_noise": noise}
    if found is not None:
        content["transitions"] = [replace(t, early=()) for t in model.transitions]
    return Sampled(
        **content, covariance=covariance, mismatch=mismatch, crossings=found, conditional=conditional
    )
