"""A result folder of any kind, opened."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from testbed.api.kinds import kind_of_folder
from testbed.errors import TestbedError
from testbed.study.comparison import Replay
from testbed.study.curves.catalog import asked
from testbed.study.definition.study import Definition
from testbed.study.results import ResultFolder
from testbed.study.storage.files import local
from testbed.study.storage.layout import MANIFEST, REPAIR, Unreadable, read_manifest
from testbed.views.table import LATEX_WIDTH

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from testbed.views.display import Display


class Results(ResultFolder):
    """The tables of a study, a benchmark or a search, as pandas DataFrames. Each is read when first used.

    `Study.run` and `testbed.load` return one. Times are in seconds, and rates are shares from 0 to 1.
    `print` and a notebook show the answer, any warnings and the main table.

    Args:
        folder: The result folder.
        study: The `Study` that made it. With it, a replay also works for objects that `config.yaml` cannot
            hold, such as a fitted model.

    Attributes:
        folder: Its path.
        manifest: The content of `manifest.json`: versions, progress, points, thresholds and guarantees.

    Examples:
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> attack = Bias(size=2, start=1)
        >>> study = testbed.Study(plant=TrainGate(), attack=attack, detectors=[Residual()], runs=3, horizon=5)
        >>> results = study.run(workers=1)
        >>> results.runs["first_alarm"].tolist()
        [1.0, 1.0, 1.0]
        >>> results.replay(run=2).matches
        True
    """

    def __init__(self, folder: str | PathLike[str], study: Definition | None = None) -> None:
        manifest = read_manifest(folder := local(folder))
        try:
            kind = kind_of_folder(manifest)
        except (KeyError, TypeError) as error:
            raise Unreadable(f"{folder / MANIFEST} is damaged", REPAIR) from error
        super().__init__(folder, manifest, kind, study)

    @cached_property
    def leaderboard(self) -> pd.DataFrame:
        """Of a benchmark: each detector's rank and scores, overall, by plant and by case."""
        return self._of_benchmark("leaderboard")

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """Of a benchmark: a paired test for each two detectors."""
        return self._of_benchmark("comparisons")

    def plot(
        self,
        kind: str = "run",
        *,
        point: int | None = None,
        run: int | None = None,
        detectors: str | Sequence[str] | None = None,
        signals: str | Sequence[str] | None = None,
        time: tuple[float, float] | None = None,
        width: float | str = "column",
    ) -> "Figure":
        """Draw one figure, for a notebook or a paper.

        | Kind | Shows |
        | --- | --- |
        | `run` | One run: its signals, limits, commands, attack and scores |
        | `estimates` | What the detectors estimated in that run |
        | `rates` | The rates: side by side, against a swept key, as a leaderboard, or from a search |
        | `delays` | How soon the alarms came |
        | `roc`, `detection_time`, `tradeoff`, `stealthy_harm` | The standard curves, as `curve` gives them |
        | `pair` | The two runs behind a detection limit |

        Args:
            kind: One of the above, or the name of any figure in the report's `figures` folder.
            point: The point of the sweep, for the kinds that show single points. By default it is the
                report's choice.
            run: The number of the run. By default it is the most typical of those kept in full. One that was
                not kept is simulated again.
            detectors: The names of those to show. They keep their colours.
            signals: Of a run, only the plots of these states, sensors and inputs, or of `mode`.
            time: The start and the end of the part of a run or a pair to show, in seconds.
            width: `column` (3.5 inches), `text` (7.2 inches), or from 3 to 20 inches.

        Returns:
            A Matplotlib figure, which a notebook shows. Its `savefig` writes a vector PDF with embedded
            fonts. Your Matplotlib settings neither apply nor change.

        Raises:
            ConfigError: If these results have no such figure. The message lists those that they have.
            TestbedError: If the study is unfinished, or its folder has lost rows.

        Examples:
            >>> import testbed
            >>> plant = {"plant": "train_gate", "attack": "ramp", "horizon": 5}
            >>> study = testbed.Study(**plant, detectors=["residual"], runs=4, limit=False)
            >>> figure = study.run(workers=1).plot("run", run=2, time=(1, 3))
            >>> figure.axes[0].get_title("left"), float(figure.get_figwidth())
            ('position (m)', 3.5)
        """
        from testbed.api.plots import plot

        return plot(self, kind, point, run, detectors, signals, time, width)

    def _with_views(self, replay: Replay, point: int, which: int | str | None) -> Replay:
        return replace(replay, _plot=partial(self._plot_replay, point, which), _display=self._show_replay)

    @staticmethod
    def _show_replay(replay: Replay) -> "Display":
        from testbed.views.display import of_replay

        return of_replay(replay)

    def _plot_replay(self, *arguments: Any) -> "Figure":
        from testbed.api.plots import plot_replay

        return plot_replay(self, *arguments)

    def curve(
        self, kind: str, *, point: int | None = None, thresholds: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """Give the numbers of a standard curve, for each point and detector, with 95% intervals.

        | Kind | One row per | Shows |
        | --- | --- | --- |
        | `roc` | `threshold` | `detection_rate` against `false_alarm_rate` |
        | `detection_time` | `time` since the attack | `detection_rate` by then, at the detector's threshold |
        | `tradeoff` | `threshold` | `mean_delay` against `mean_run_length`, the time between false alarms |
        | `stealthy_harm` | `threshold` | `shift.X` of each state X, and `harm_rate`, against that same time |

        Times are in seconds. `operating_point` marks the detector's own threshold, and `note` says why a
        value is missing or only a bound. `stealthy_harm` simulates a small batch, unless the study's attack
        is `under_threshold` and it is stored.

        Args:
            kind: One of the above.
            point: Only this point of the sweep.
            thresholds: For all kinds but `detection_time`: those to use beside the detector's own, in the
                unit of its score. By default they span the scores that were seen.

        Raises:
            ConfigError: If these results have no such curve. The message says why.
            TestbedError: If the study is unfinished, or its folder has lost rows.

        Examples:
            The train's chi-square test, at a lower threshold and at its own:

            >>> import testbed
            >>> plant = {"plant": "train_gate", "attack": "ramp", "horizon": 10}
            >>> results = testbed.Study(**plant, detectors=["chi2"], runs=50, limit=False).run(workers=1)
            >>> curve = results.curve("tradeoff", thresholds=[3.84])
            >>> curve["operating_point"].tolist()
            [False, True]
        """
        return asked(self, kind, point, thresholds)

    def to_latex(
        self,
        table: str | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        width: float | str = LATEX_WIDTH,
    ) -> str:
        """One table for a paper, with the intervals in the cells. The document needs the package `booktabs`.

        Args:
            table: One of the names of `testbed.views.tables`. By default `summary`, or a benchmark's
                `leaderboard`, or `harm` if there is no detector.
            caption: Plain text, which is escaped. With it the table floats and gets a number.
            label: The name for `ref`.
            width: The room for it, in inches, or a journal's `column` or `text`.

        Examples:
            >>> import testbed
            >>> study = testbed.Study(plant="train_gate", attack="bias", detectors=["residual"], runs=4)
            >>> latex = study.run(workers=1).to_latex(caption="Detection of a bias", label="tab:bias")
            >>> latex.splitlines()[10].split(" & ")[:2]
            ['residual', '100\\\\% [39.8, 100]']
        """
        from testbed.views.catalog import table_of
        from testbed.views.stored import finished

        return table_of(finished(self), table).to_latex(caption=caption, label=label, width=width)

    @cached_property
    def _display(self) -> "Display":
        from testbed.views.display import of_results

        return of_results(self)

    def __str__(self) -> str:
        return self._display.as_text()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self._display.as_html()

    def _of_benchmark(self, table: str) -> pd.DataFrame:
        if table not in self.kind.layout.finals:
            raise TestbedError(f"{self.folder} has no {table}: only experiment=benchmark makes that table")
        return self.read(table)
