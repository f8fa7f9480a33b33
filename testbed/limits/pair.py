"""An attacked run and an attack-free run that give the same observations."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from testbed.config import build, describe
from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.script import Script
from testbed.jit import Floats
from testbed.limits.steered import DIRECT, Choices, Steered

CEILING = "the search for it reached its ceiling: even the largest attack that it tries can hide"
"""Why a pair at the `ceiling` gives no limit."""
_RUNS = ("attacked", "attack_free")
_NUMBERS = {"magnitude": float, "sign": int, "start": float, "deadline": float}
_FLAGS = dict.fromkeys(("exact", "unbounded", "ceiling", "unchecked", "as_configured"), bool)


@dataclass(frozen=True, eq=False)
class Pair:
    """
    magnitude      of the offset, without its `sign`
    start          of the attack, in seconds
    deadline       the last sample up to which the two runs agree, in seconds
    exact          whether no larger offset can hide; otherwise this is the largest that was found
    unbounded      whether any offset can hide. The pair then shows a large one
    ceiling        whether the largest offset that was tried hides, so that `magnitude` is not the limit
    unchecked      whether it is only assumed that the plant's simulation keeps to its model
    as_configured  whether `script` alone gives the attacked run, from the plant's own start and parameters
    """

    SCHEMA: ClassVar[pa.Schema] = pa.schema(
        {
            "truth": pa.string(),
            "name": pa.string(),
            "draw": pa.int64(),
            "signal": pa.int64(),
            "value": pa.float64(),
        }
    )

    magnitude: float
    sign: int
    start: float
    deadline: float
    attacked: Choices
    attack_free: Choices
    exact: bool = False
    unbounded: bool = False
    ceiling: bool = False
    unchecked: bool = False
    as_configured: bool = False

    @property
    def script(self) -> Script:
        """The draws of the attacked run, apart from the magnitude."""
        return {name: shares for name, shares in self.attacked.items() if name not in DIRECT}

    def loop(self, setup: LoopSetup, attacked: bool, traced: int = 0) -> Steered:
        """One of the two runs, before its first sample."""
        setup = replace(setup, stop_at_harm=False)
        if not attacked:
            return Steered(replace(setup, attack=None, guarantees={}), self.attack_free, traced=traced)
        assert setup.attack is not None
        tree, key = describe(setup.attack), setup.attack.offset(setup.plant.model(), setup.horizon).key
        tree[key] = self.sign * self.magnitude
        tree.assigned |= {key}
        return Steered(replace(setup, attack=build(tree)), self.attacked, traced=traced)

    def simulate(self, setup: LoopSetup, attacked: bool) -> Loop:
        """One of the two runs until the deadline, traced, with the detectors of `setup`."""
        loop = self.loop(setup, attacked, traced=1)
        while loop.step() and loop.time < self.deadline:
            pass
        return loop

    def table(self) -> pa.Table:
        """One row for each choice of each run. Those without a `truth` hold the other attributes."""
        parts: list[tuple[str | None, str, Floats]]
        parts = [(None, name, np.array([[float(getattr(self, name))]])) for name in _NUMBERS | _FLAGS]
        parts += [(run, name, values[0]) for run in _RUNS for name, values in getattr(self, run).items()]
        tables = []
        for run, name, values in parts:
            labels = (pa.repeat(pa.scalar(label, pa.string()), values.size) for label in (run, name))
            columns = [*labels, *np.indices(values.shape).reshape(2, -1), values.ravel()]
            tables.append(pa.table(columns, schema=self.SCHEMA))
        return pa.concat_tables(tables).combine_chunks()

    @classmethod
    def from_table(cls, table: pa.Table) -> Self:
        """Other columns are ignored, and the rows may be in any order."""
        columns = [(name, "list") for name in ("draw", "signal", "value")]
        groups = table.group_by(["truth", "name"], use_threads=False).aggregate(columns)
        found: dict[str | None, dict[str, Floats]] = {None: {}} | {run: {} for run in _RUNS}
        for k in range(len(groups)):
            draw, signal, value = (
                groups[f"{name}_list"][k].values.to_numpy(zero_copy_only=False) for name, _ in columns
            )
            values = np.zeros((1, draw.max() + 1, signal.max() + 1))
            values[0, draw, signal] = value
            found[groups["truth"][k].as_py()][groups["name"][k].as_py()] = values
        numbers: dict[str, Any] = {
            name: kind(found[None][name].item()) for name, kind in (_NUMBERS | _FLAGS).items()
        }
        return cls(**numbers, attacked=found["attacked"], attack_free=found["attack_free"])
