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
    """The study of `experiment=benchmark`, with your `detectors` on it. Its results have a `leaderboard`.

    plants  some of the suite's plants, by name; by default all
    rivals  built-in detectors, by name; by default all. `always` and `random` take part in any case
    keys    of a Study, such as `runs`. The results say so if one departs from the suite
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
