"""The tables and figures of a result, for a notebook or a paper.

They are the ones that the terminal prints and the report shows. `tables` and `figure` take the results of a
study, a sweep, a recording, a benchmark or a search, as `Study.run` or `testbed.load` returns them.
"""

from typing import TYPE_CHECKING

from testbed.errors import ConfigError, unknown
from testbed.views.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from testbed.study.results import ResultFolder

__all__ = ["Table", "figure", "tables"]


def tables(results: "ResultFolder") -> dict[str, Table]:
    """Build every table of a result.

    | Result | Names |
    | --- | --- |
    | Study or sweep | `summary`, `false_alarms`, `harm`, `guarantees`, `diagnoses` |
    | Recording | `summary`, `attacks`, `injected`, `alarms/DETECTOR` |
    | Benchmark | `leaderboard`, `by_plant`, `comparisons`, `leaderboard/PLANT`, `by_case/PLANT`, and more |
    | Search | `summary`, `replays` |

    A table with nothing to say is left out. `violations` and `stopped` list runs that violated a guarantee,
    failed or diverged.

    Args:
        results: Finished results.

    Returns:
        The tables by name.

    Raises:
        TestbedError: If the study is unfinished, or its folder has lost rows.

    Examples:
        >>> import testbed, testbed.views
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> study = testbed.Study(
        ...     plant=TrainGate(), attack=Bias(size=5.0), detectors=[Residual()], runs=4, horizon=2
        ... )
        >>> summary = testbed.views.tables(study.run(workers=1))["summary"]
        >>> print(*str(summary).splitlines()[1:3], sep="\\n")
          Detector  Detected          False alarms  Delay  Caught before harm
          residual  100% [39.8, 100]  0% [0, 60.2]  0 s    -
        >>> summary.to_frame()["Detected"].tolist()
        [1.0]
    """
    from testbed.views.catalog import tables_of
    from testbed.views.stored import finished

    return tables_of(finished(results))


def figure(results: "ResultFolder", name: str) -> "Figure":
    """Draw one figure of a result, as its report shows it. `Results.plot` has more choices.

    | Result | Names |
    | --- | --- |
    | Study | `rates`, `delays`, `roc`, `example_run`, `example_estimates`, `pair_0`, `pair_1`, ... |
    | Sweep | also `detection_rate`; unless only the attack varies, `false_alarm_rate` replaces `rates` |
    | Recording | `example_run`, `delays`, `detection_rate` |
    | Benchmark | `roc`, `roc_plant_1`, `roc_plant_2`, ... |
    | Search | `detection_rate`, `probability`, or `bracket`, `worst_run_0`, `worst_run_1`, ... |

    Args:
        results: Finished results.
        name: The figure's name, which is also that of its file in a report's `figures` folder.

    Returns:
        A Matplotlib figure, 7.2 inches wide. A notebook shows it, and `savefig` stores it. Your Matplotlib
        settings do not change.

    Raises:
        ConfigError: If these results have no such figure. The message lists those that they have.
        TestbedError: If the study is unfinished, or its folder has lost rows.

    Examples:
        >>> import testbed, testbed.views
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> study = testbed.Study(
        ...     plant=TrainGate(), attack=Bias(size=5.0), detectors=[Residual()], runs=4, horizon=2
        ... )
        >>> rates = testbed.views.figure(study.run(workers=1), "rates")
        >>> [axes.get_xlabel() for axes in rates.axes]
        ['detection rate', 'false-alarm rate']
    """
    from testbed.views.figures.catalog import pictures_of
    from testbed.views.figures.style import drawn
    from testbed.views.stored import finished

    pictures = pictures_of(finished(results))
    if name not in pictures:
        raise ConfigError("name", unknown("figure", name, pictures))
    return drawn(pictures[name].draw)
