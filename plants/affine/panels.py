"""The picture of a run, for a plant that is known only by its model."""

import numpy as np

from testbed import Panel
from testbed.model import Model, Region, Signal
from testbed.toolkit import Floats


def signal_panels(model: Model) -> list[Panel]:
    """Each state with its limits and the sensors that read just it, the other sensors, and the inputs."""
    panels, others = [], dict(enumerate(model.sensors))
    flat = [face for face in model.unsafe if not isinstance(face, Region)]
    for state, unit in zip(model.states, np.eye(len(model.states)), strict=True):
        own = [others.pop(j) for j in list(others) if _reads(model, j, state, unit)]
        faces = [(face.H[0] @ unit, face.h[0]) for face in flat if not face.H[0, unit == 0].any()]
        limits = {"upper limit" if weight < 0 else "lower limit": h / weight for weight, h in faces}
        columns = [f"true.{state.name}", *(f"measured.{sensor.name}" for sensor in own)]
        panels.append(Panel(_axis(state), columns, {key: float(h) for key, h in limits.items()}))
    panels += [Panel(_axis(sensor), [f"measured.{sensor.name}"]) for sensor in others.values()]
    return panels + [Panel(_axis(u), [f"command.{u.name}", f"applied.{u.name}"]) for u in model.inputs]


def _reads(model: Model, sensor: int, state: Signal, unit: Floats) -> bool:
    if not model.modes[0].readings:
        return np.array_equal(model.C[sensor], unit)
    return all(mode.readings and mode.readings[sensor].steps == (state.name,) for mode in model.modes)


def _axis(signal: Signal) -> str:
    return f"{signal.name} ({signal.unit})" if signal.unit else signal.name
