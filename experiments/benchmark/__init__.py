"""The benchmark from Python, without Hydra."""

from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from experiments.benchmark.suite import StandardSuite
from experiments.composition.catalog import PACKAGED, Catalog, read_text
from testbed import ConfigError, Detector, Study
from testbed.config import by_label
from testbed.errors import below, unknown
from testbed.settings import validated

__all__ = ["StandardSuite", "benchmark"]


def benchmark(
    detectors: Mapping[str, Detector] | Sequence[Detector] = (),
    *,
    plants: str | Sequence[str] | None = None,
    rivals: Sequence[str] | None = None,
    **keys: Any,
) -> Study:
    """Set up the standard benchmark with your own detectors on it, as `experiment=benchmark` does.

    Args:
        detectors: Your detectors: a list, or a dict that names them.
        plants: Some of the suite's plants, by name. By default all six.
        rivals: The built-in detectors to compare with, by name. By default all. The baselines `always` and
            `random` take part in any case.
        **keys: Arguments of `Study`, such as `runs`. If one departs from the suite's own, the results say
            that they are not the standard benchmark.

    Returns:
        The study, not yet run. The results of its `run()` have a `leaderboard` and paired `comparisons`.

    Raises:
        ConfigError: If a plant or a rival is unknown, or one of your detectors has a rival's name.

    Examples:
        >>> from testbed.detectors import Cusum
        >>> study = benchmark({"mine": Cusum()}, plants="train_gate", rivals=["guard"])
        >>> sorted(study.detectors)
        ['always', 'guard', 'mine', 'random']
    """
    with below("detectors"):
        own = validated("", by_label(detectors), dict[str, Any])
    known, built_in = Catalog().names("detectors"), {}
    for name in _all_rivals() if rivals is None else validated("rivals", rivals, list[str]):
        if name not in known:
            raise ConfigError("rivals", unknown("detector", name, known))
        if name in own:
            raise ConfigError("detectors", f"'{name}' is the name of a rival. Name yours in a dict")
        built_in[name] = _packaged(f"detectors/{name}")
    suite = StandardSuite(plants=plants)  # type: ignore[arg-type]
    return Study.from_config({"suite": suite, "detectors": built_in | own, **keys})


def _all_rivals() -> list[str]:
    return _packaged("experiment/benchmark")["defaults"][0]["override /detectors"]


def _packaged(name: str) -> Any:
    return yaml.safe_load(read_text(PACKAGED / f"{name}.yaml"))
