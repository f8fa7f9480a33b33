"""A study, as users write and run it."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from testbed.api.kinds import kind_of_study
from testbed.api.results import Results
from testbed.benchmark.definition import BenchmarkDefinition
from testbed.errors import no_exit
from testbed.settings import settings
from testbed.study.definition.study import Definition
from testbed.study.execution import execute
from testbed.study.problems import tell
from testbed.study.running.runner import Execution


@settings
class Study(Definition):
    """A Monte Carlo study: many runs of a plant under an attack, all watched by the same detectors.

    Each run is simulated a second time without the attack and with the same noise, to count false alarms.
    Each component is an object, or a name that `testbed list` shows, as in `plant="train_gate"`.

    Args:
        plant: The plant. It may also be the path of a YAML file.
        controller: One of `testbed.controllers`, in the place of the plant's own.
        attack: The attack, or a list of names for several at once. Without one, the study measures only false
            alarms.
        detectors: A list, in which each is named after its class, or a dict by name. Without any, the
            study shows only what the plant does.
        links: The network, by signal name or for all `sensors` or `actuators`. By default it is ideal.
        runs: The number of runs at each point of the sweep.
        seed: Fixes all noise. The same seed gives the same rows on any number of workers.
        horizon: Seconds per run. By default the plant's own.
        traces: How many runs of each point are kept sample by sample.
        training_runs: The attack-free runs on which detectors that learn are fitted.
        calibrate: A false-alarm rate per run, from 0 to 1. Every threshold is then set to give that rate.
        calibration_runs: The attack-free runs for that. By default `runs`, and at least `5 / calibrate`. For
            a rate below 1e-7 the default is subset simulation, as in `rare_event`.
        stop_at_harm: End a run at the sample at which it becomes unsafe.
        limit: Find the detection limit of a bias, pulse or ramp, and test each guarantee against it. It
            changes no run.
        sweep: Lists of values by config key, such as `{"attack.slope": [0.01, 0.02]}`. Each combination
            is one point.

    Examples:
        A bias of 2 m on the train's position sensor is always detected, and one of 1 mm never.

        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> study = testbed.Study(
        ...     plant=TrainGate(),
        ...     attack=Bias(start=1),
        ...     detectors=[Residual()],
        ...     sweep={"attack.size": [0.001, 2]},
        ...     runs=20,
        ...     horizon=5,
        ... )
        >>> study.run(workers=1).summary["detection_rate"].tolist()
        [0.0, 1.0]
    """

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Study":
        """Make the study that a stored `config.yaml` describes.

        Args:
            config: Its content, such as `Results.config`. Each `_target_` in it is imported and called.
        """
        return Benchmark.from_config(config) if "suite" in config else super().from_config(config)

    def run(
        self,
        out: str | PathLike[str] | None = None,
        *,
        workers: int | None = None,
        batch: int | None = None,
        cluster: str | None = None,
        stop_on_failure: bool = False,
        progress: bool = False,
    ) -> Results:
        """Run the study and store its tables. None of the arguments changes a result.

        Whatever the command line would warn of comes as a `StudyWarning`.

        Args:
            out: The result folder. By default a temporary one, which lasts as long as the `Results`. If it
                holds this study, unfinished or with fewer runs, only what is missing is run.
            workers: The number of processes. By default one for each core, unless the study is so small that
                this process is done before they would have started.
            batch: How many runs are simulated at once. Lower it to save memory.
            cluster: The address of a Dask scheduler to run on.
            stop_on_failure: Stop at the first point that fails. Otherwise it gives a warning, and the others
                go on.
            progress: Show a progress bar.
        """
        how = Execution(
            workers=workers, batch=batch, cluster=cluster, stop_on_failure=stop_on_failure, progress=progress
        )
        with no_exit():
            kind = kind_of_study(self)
        results = execute(self, kind, out, how, partial(Results, study=self))
        tell(kind.problems(results))
        return results

    def _repr_html_(self) -> str:
        from testbed.views.display import of_study

        return of_study(self).as_html()


@settings
class Benchmark(BenchmarkDefinition, Study):
    """The study of a suite of cases. Its results have a `leaderboard`."""
