"""What the sensors should read, over time."""

from typing import Any

import numpy as np

from testbed.engine.goals.arrays import as_data, each, number
from testbed.errors import ConfigError, below
from testbed.jit import Bools, Floats
from testbed.model import Model


class Reference:
    """Call it with a time for (sensors,), with NaN for each sensor that is not `tracked`."""

    def __init__(self, node: Any, joined: bool, model: Model) -> None:
        node, sensors = as_data(node), model.sensor_names
        if isinstance(node, list) and node and all(map(_is_pair, node)):
            if len(sensors) != 1:
                named = f"{{{next(iter(sensors), 'NAME')}: {node}}}"
                raise ConfigError("", f"should say which sensor the table is for, as in {named}")
            node = {sensors[0]: node}
        self._sampling, self._joined = model.sampling, joined
        self._tables = each(node, (sensors, "sensor"), self._table)
        self.tracked: Bools = np.array([table is not None for table in self._tables], dtype=bool)
        self._constant = all(table is None or len(table[0]) == 1 for table in self._tables)
        self._first = self.over(np.zeros(1))[0]
        self._first.setflags(write=False)

    def __call__(self, time: float) -> Floats:
        return self._first if self._constant else self.over(np.array([time]))[0]

    def over(self, times: Floats) -> Floats:
        """(times, sensors)."""
        found = np.full((len(times), len(self._tables)), np.nan)
        for j, table in enumerate(self._tables):
            if table is not None:
                knots, values = table
                passed = np.searchsorted(knots, times, "right")
                last, coming = np.maximum(passed - 1, 0), np.minimum(passed, len(knots) - 1)
                found[:, j] = values[last]
                if self._joined:
                    gap = np.where(coming > last, knots[coming] - knots[last], np.inf)
                    found[:, j] += (times - knots[last]) / gap * (values[coming] - values[last])
        return found

    def _table(self, node: Any) -> tuple[Floats, Floats] | None:
        if node is None:
            return None
        if not isinstance(node, list | dict):
            return np.zeros(1), np.array([number(node)])
        if not (node and isinstance(node, list) and all(map(_is_pair, node))):
            raise ConfigError("", f"should be a number or [[time, value], ...], not {node}")
        times, values, sampling = [], [], self._sampling
        for k, pair in enumerate(node):
            with below(str(k)):
                time, value = map(number, pair)
                if time < 0:
                    raise ConfigError("", f"its time should not be negative, as {time:g} s is")
                times.append(sampling.span(time) if sampling.regular else float(sampling.tidy([time])[0]))
                values.append(value)
                if k and times[k] < times[k - 1]:
                    raise ConfigError("", f"times should rise, but {time:g} s follows {times[k - 1]:g} s")
        return np.array(times), np.array(values)


def _is_pair(node: Any) -> bool:
    return isinstance(node, list) and len(node) == 2 and not any(isinstance(x, list | None) for x in node)
