"""One study, from the words on the command line to its summary and report."""

import dataclasses
import itertools
import shlex
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import yaml

from experiments.composition.compose import Composed, compose
from experiments.failures import FAILED, OK, tells_of_an_exit
from experiments.terminal.results import present
from experiments.terminal.text import note, told_later
from experiments.user_code import refuse_shadowed
from testbed import ConfigError, Results, Study
from testbed.config import build
from testbed.errors import below, unknown
from testbed.names import COMPONENTS
from testbed.settings import parameters
from testbed.study.execution import Execution
from testbed.study.storage.files import local
from testbed.study.storage.layout import MANIFEST

_STUDY_KEYS = [*(field.name for field in dataclasses.fields(Study)), "suite"]
_EXECUTION_KEYS = [key for key in parameters(Study.run) if key not in ("self", "progress")]


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    study: Study
    execution: dict[str, Any]
    """The arguments of `Study.run`."""
    notes: list[str]

    @classmethod
    def compose(cls, words: Sequence[str], config_dir: Path | None) -> Self:
        return cls.of(compose(words, config_dir), {})

    @classmethod
    def of(cls, composed: Composed, built: dict[str, Any]) -> Self:
        """`built` keeps the components, for other jobs that have the same."""
        config = dict(composed.config)
        for key in config:
            if key == "plants" and "suite" in config:
                raise ConfigError(key, "to choose some of the benchmark's, write suite.plants=[NAME,NAME]")
            if key not in _STUDY_KEYS + _EXECUTION_KEYS:
                raise ConfigError(
                    str(key), unknown("key", key, ["experiment", *_STUDY_KEYS, *_EXECUTION_KEYS])
                )
        if not config.get("plant") and "suite" not in config:
            raise ConfigError(
                "plant", "choose with plant=NAME or experiment=NAME. `testbed list` shows the names"
            )
        execution = {key: config.pop(key, None) for key in _EXECUTION_KEYS}
        execution["stop_on_failure"] = execution["stop_on_failure"] or False
        Execution(**{key: value for key, value in execution.items() if key != "out"})
        if (out := execution["out"]) is not None:
            if type(out) not in (str, int) or out == "":
                raise ConfigError("out", f"should be the path of a folder, not {out!r}")
            execution["out"] = str(out)
        refuse_shadowed(config)
        shared = ("suite", "detectors") if "suite" in config else COMPONENTS
        for key in (key for key in config if key in shared):
            if (text := repr((key, config[key]))) not in built:
                with below(key):
                    built[text] = build(config[key])
            config[key] = built[text]
        return cls(composed.name, Study.from_config(config), execution, composed.notes)

    def as_yaml(self) -> str:
        note(*self.notes)
        return yaml.safe_dump(self.study.config() | self.execution, sort_keys=False, allow_unicode=True)

    def run(self, out: str | Path | None = None) -> int:
        note(*self.notes, *(self.study.plant.remarks() if self.study.plant else ()))
        out = out or self.execution["out"] or fresh_folder(self.name)
        execution: dict[str, Any] = self.execution | {"out": out}
        folder = local(out)
        if (folder / MANIFEST).exists():
            note(f"{out} holds a study. If it is this one, only the runs that it lacks are added.")
        try:
            with told_later():
                results = self.study.run(**execution, progress=True)
        except BaseException as error:
            if any(folder.glob("runs/[0-9]*")) and not isinstance(error, ConfigError):
                note(f"Finished runs are kept. To go on, repeat the command with out={shlex.quote(str(out))}")
            raise
        present(results)
        return OK if results.complete and not tells_of_an_exit(_errors(results)) else FAILED


def _errors(results: Results) -> Iterator[object]:
    for table in ("runs", "attack_free"):
        yield from results.read(table, ["error"], status="failed")["error"].unique()
    yield from (
        answer.get("none") for answers in results.manifest["guarantees"] for answer in answers.values()
    )


def fresh_folder(name: str) -> Path:
    first = Path("results", name, datetime.now().strftime("%Y-%m-%d_%H-%M-%S"))
    others = (first.with_name(f"{first.name}_{number}") for number in itertools.count(2))
    return next(folder for folder in itertools.chain([first], others) if not folder.exists())
