"""`--multirun`: Hydra's sweeper and launcher, with a study per job."""

import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from experiments.composition.catalog import Catalog
from experiments.composition.compose import compose, composed
from experiments.composition.loader import ROOT, Loader, explained, override_dirname
from experiments.composition.overrides import alternatives, for_hydra, key_of, normalised, parse
from experiments.failures import exit_code
from experiments.job import Job, fresh_folder
from experiments.terminal.text import say, warn
from experiments.user_code import allow_imports_from
from testbed import ConfigError
from testbed.api.tree import JOBS
from testbed.config import TARGET
from testbed.study.storage.files import local, make_folder
from testbed.study.storage.store import refuse_existing, write_text


def jobs_of(words: Sequence[str], config_dir: Path | None) -> list[Job]:
    """The job of each combination of values, composed and so checked."""
    loader = Loader(Catalog(config_dir))
    axes = [alternatives(word, loader) for word in words if not for_hydra(word)]
    built: dict[str, Any] = {}
    return [Job.of(composed(combination, loader), built) for combination in itertools.product(*axes)]


def multirun(words: Sequence[str], config_dir: Path | None) -> int:
    """Returns the highest exit code of any job."""
    jobs = jobs_of(words, config_dir)
    if len({job.execution["out"] for job in jobs}) > 1:
        raise ConfigError(
            "out", "should be the same for all jobs. Name their folders with hydra.sweep.subdir"
        )
    words = [normalised(word) for word in words if key_of(word) != "out"]
    config_dir = config_dir and local(config_dir).absolute()
    loader = _JobLoader(config_dir, [word for word in words if key_of(word) == "experiment"][-1:])
    with explained(loader.catalog):
        given = loader.load_configuration(ROOT, words, RunMode.MULTIRUN).hydra
        name = jobs[0].name if len({job.name for job in jobs}) == 1 else "multirun"
        folder = local(jobs[0].execution["out"] or given.sweep.dir or fresh_folder(name))
        if not any((folder / mark).is_file() for mark in ("multirun.yaml", JOBS)):
            refuse_existing(folder)  # else each job resumes, or refuses its folder
        say(f"{len(jobs)} jobs, in {folder}")
        with _for_hydra(folder.absolute()) as loader.folder:
            plain = given.sweeper[TARGET].endswith(".BasicSweeper") and not given.sweeper.params
            task = _Task(
                Path.cwd(), config_dir, loader.folder, folder.absolute(), len(jobs) if plain else None
            )
            batches = loader.multirun(task, words)
    codes = [job.return_value for batch in batches for job in batch]
    if failed := [str(number) for number, code in enumerate(codes) if code]:
        warn(f"{len(failed)} of {len(codes)} jobs failed: {', '.join(failed)}.")
    say("", f"All jobs: {folder}")
    return max(codes, default=0)


@contextmanager
def _for_hydra(folder: Path) -> Iterator[Path]:
    """The folder, or a link to it if Hydra would take a part of its path for an interpolation."""
    if "${" not in str(folder):
        yield folder
        return
    make_folder(folder)
    with tempfile.TemporaryDirectory(prefix="testbed-") as place:
        (link := Path(place, "jobs")).symlink_to(folder, target_is_directory=True)
        yield link


class _JobLoader(Loader):
    """Gives Hydra only its own settings, which a single experiment may hold too. The other overrides are
    passed on to the job as they are, since it composes its study like any other run."""

    def __init__(self, config_dir: Path | None, experiment: list[str]) -> None:
        self._config_dir, catalog = config_dir, Catalog(config_dir)
        single = experiment and len(alternatives(experiment[0], Loader(catalog))) == 1
        self._choice = [catalog.choose_experiment(str(parse(experiment[0]).value))] if single else []
        self.folder: Path | None = None
        super().__init__(catalog)

    def load_configuration(
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, *_: Any, **__: Any
    ) -> DictConfig:
        config = super().load_configuration(
            config_name, [*self._choice, *filter(for_hydra, overrides)], run_mode
        )
        hydra = config.hydra
        hydra.overrides.task = task = [word for word in overrides if not for_hydra(word)]
        hydra.job.override_dirname = override_dirname(task, hydra.job.config.override_dirname)
        if run_mode is RunMode.RUN:  # one job: let settings such as hydra.sweep.subdir refer to its keys
            with suppress(ConfigError), open_dict(config):  # the job reports its own errors
                config.update(compose(task, self._config_dir).config)
        if self.folder is not None:
            hydra.sweep.dir = str(self.folder)
        return config


@dataclass(frozen=True)
class _Task:
    """What a launcher calls, perhaps in another process. A failure is an exit code, so the rest go on."""

    working_directory: Path
    config_dir: Path | None
    hydras_folder: Path
    folder: Path
    count: int | None
    """Of all jobs, if the sweeper is one that makes it known."""

    def __call__(self, _: DictConfig) -> int:
        allow_imports_from(str(self.working_directory))
        hydra: Any = HydraConfig.get()
        words: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
        say("", f"Job {hydra.job.num}: {' '.join(words)}")
        out = self.folder / os.path.relpath(hydra.runtime.output_dir, self.hydras_folder)
        return exit_code(lambda: self._run(words, out, hydra.job.num))

    def _run(self, words: list[str], out: Path, number: int) -> int:
        if number == 0 and self.count is not None:
            write_text(self.folder / JOBS, str(self.count))
        return Job.compose(words, self.config_dir).run(out)
