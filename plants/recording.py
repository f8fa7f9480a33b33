"""A recording as a plant. It is played back in open loop: nothing that is done to it changes what follows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from testbed import Batch, ConfigError, Panel, Plant, Simulation
from testbed.model import Box, Mode, Model, Noise, Opaque, Signal
from testbed.tables import Recorded, RecordingFiles, Series
from testbed.toolkit import Floats, settings

_PANELS = 4


@settings
class Recording(RecordingFiles, Plant):
    """Plays your recorded data back, so that learned detectors can be fitted to it and scored on it.

    Each column that is used becomes a sensor of the same name, in the unit that the file has. There are no
    actuators and no equations, so detectors that need a model refuse. A run lasts as long as the test data.

    The arguments are those of `testbed.tables.RecordingFiles`: at least `train`, with `test` or `train_rows`.

    Examples:
        >>> import pathlib, tempfile
        >>> from plants import Recording
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "log.csv")
        ...     _ = file.write_text("t,level,attack\\n0,1.2,0\\n5,1.1,0\\n10,1.3,0\\n15,4.0,1\\n20,1.2,0")
        ...     plant = Recording(train=file, train_rows=2, labels="attack")
        >>> plant.model().sensor_names, plant.horizon, plant.recorded().marks.tolist()
        (['level'], 10.0, [0, 1, 0])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._content  # read now, so that the data travels with these settings

    @property
    def horizon(self) -> float:  # type: ignore[override]
        return float(self._content.test.time[-1])

    def model(self) -> Model:
        signals, steps = [Signal(name) for name in self._content.names], self._content.test.steps
        n = len(signals)
        return Model(
            period=float(np.median(steps)),
            intervals=steps.tolist() if np.ptp(steps) else None,
            states=signals,
            sensors=signals,
            C=np.eye(n),
            resolution=self._content.resolution,
            modes=[Mode(1, "recorded", Opaque(), Box.everywhere(n))],
            initial=Box.everywhere(n),
            initial_modes=[1],
            process_noise=Noise(np.zeros(n), "none"),
            sensor_noise=Noise(np.zeros(n), "none"),
        )

    def simulation(self, batch: Batch) -> Simulation:
        if batch.horizon > self.horizon + self._content.test.slack:
            raise ConfigError("test", f"lasts {self.horizon:.12g} s, which is less than the horizon")
        return _Playback(batch, self._content.test)

    def recorded(self) -> Recorded:
        return self._content

    def remarks(self) -> Sequence[str]:
        return self._content.remarks

    def panels(self) -> Sequence[Panel]:
        """The signals that stray furthest from their training values."""
        train, test = (pd.DataFrame(part.values) for part in (self._content.train, self._content.test))
        stray = (test - train.mean()).abs().max() / (train.std() + self._content.resolution)
        names = [self._content.names[k] for k in sorted(stray.fillna(0).nlargest(_PANELS).index)]
        return [Panel(name, [f"true.{name}", f"measured.{name}"]) for name in names]

    @cached_property
    def _content(self) -> Recorded:
        return self.read()


class _Playback(Simulation):
    """The state is each signal's latest recorded value, and 0 before its first."""

    switchable = False

    def __init__(self, batch: Batch, series: Series) -> None:
        super().__init__(batch, np.nan_to_num(series.values[0]), 1)
        self._series, self._row = series, 0

    def advance(self, start: float, end: float, u: Floats) -> None:
        self._row += 1
        values = self._series.values[self._row]
        np.copyto(self.state, values, where=~np.isnan(values))

    def outputs(self) -> Floats:
        return np.tile(self._series.values[self._row], (len(self.state), 1))
