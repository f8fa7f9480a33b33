"""Hydra's composition of defaults lists, over the files of a catalog. It keeps no global search path.

This is the only module that touches Hydra's private API.
"""

import copy
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from experiments.composition.catalog import GROUPS, Catalog, opening_comments
from experiments.composition.yaml_text import describes_plant, parse_mapping, plant_node
from testbed.config import TARGET
from testbed.errors import ConfigError, unknown
from testbed.yaml_file import read_text

ROOT = "testbed"


class Loader(ConfigLoaderImpl):
    def __init__(self, catalog: Catalog) -> None:
        version.setbase("1.3")
        setup_globals()
        super().__init__(create_config_search_path(None))
        self.catalog = catalog
        self.repository.sources.insert(1, _Source(catalog))  # after Hydra's own
        self._trees: dict[tuple[Any, ...], tuple[dict[str, Any], dict[str, Any]]] = {}

    def load_configuration(self, *args: Any, **keys: Any) -> Any:
        """Hydra stores the working directory, and would read a ${ in it as an interpolation."""
        with chdir(os.sep) if "${" in os.getcwd() else nullcontext():
            return super().load_configuration(*args, **keys)

    def tree(self, overrides: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The unresolved config with these choices of groups, and the final choice for each group. The
        files are read only once."""
        if (key := (*overrides, self.catalog.given)) not in self._trees:
            self._trees[key] = self._composed(overrides)
        return copy.deepcopy(self._trees[key])

    def plant(self, path: Path) -> dict[str, Any]:
        """The config of the plant in a file."""
        if (key := ("plant", path)) not in self._trees:
            self._trees[key] = plant_node(path), {}
        return copy.deepcopy(self._trees[key][0])

    def _composed(self, overrides: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        with explained(self.catalog), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="hydra")
            try:
                config = self.load_configuration(ROOT, overrides, RunMode.RUN)
            except ValueError as error:  # how Hydra refuses a malformed defaults list
                if isinstance(error, ConfigError):
                    raise
                raise ConfigError("defaults", str(error)) from error
        tree: Any = OmegaConf.to_container(config, resolve=False)
        return tree, tree.pop("hydra")["runtime"]["choices"]

    def multirun(self, task: Callable[[DictConfig], int], overrides: list[str]) -> Any:
        """Run `task` for each job through Hydra's sweeper and launcher. Returns the jobs, in batches.

        A sweeper would first compose every job, to check Hydra's settings. All jobs have the same."""
        config = Hydra(ROOT, self).compose_config(
            ROOT, overrides, RunMode.MULTIRUN, with_log_configuration=True
        )
        callbacks = Callbacks(config)
        callbacks.on_multirun_start(config=config, config_name=ROOT)
        sweeper: Any = Plugins.instance().instantiate_sweeper(
            config=config, hydra_context=HydraContext(self, callbacks), task_function=task
        )
        check = sweeper.validate_batch_is_legal
        sweeper.validate_batch_is_legal = lambda batch: check(batch[:1])
        batches = sweeper.sweep(arguments=OmegaConf.to_container(config.hydra.overrides.task, resolve=False))
        callbacks.on_multirun_end(config=config, config_name=ROOT)
        return batches


def override_dirname(overrides: list[str], style: DictConfig) -> str:
    """The value of hydra.job.override_dirname."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    return get_overrides_dirname(parsed, style.exclude_keys, style.item_sep, style.kv_sep)


@contextmanager
def explained(catalog: Catalog) -> Iterator[None]:
    """Turn Hydra's errors into ours."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group in GROUPS:
            catalog.require(group, name)
        if error.options:
            raise ConfigError(group, unknown("option", name, error.options)) from error
        raise ConfigError("", str(error).strip().splitlines()[0]) from error
    except (HydraException, OmegaConfBaseException) as error:
        raise ConfigError("", (str(error) or str(error.__cause__)).strip()) from error


class _Source(ConfigSource):
    def __init__(self, catalog: Catalog) -> None:
        super().__init__("main", f"{self.scheme()}://")
        self._catalog = catalog

    @staticmethod
    def scheme() -> str:
        return "testbed"

    def load_config(self, config_path: str) -> ConfigResult:
        relative = self._normalize_file_name(config_path)
        path = self._catalog.file(relative)
        if relative.startswith("plant/") and describes_plant(path):
            text, tree = "", plant_node(path)
        else:
            text = read_text(path)
            tree = parse_mapping(text, path)
        directives = [line.split() for line in opening_comments(text) if line.startswith("@package")]
        if any(len(words) != 2 for words in directives):
            raise ConfigError("", f"{path}: the header should have the form '# @package NAME'")
        package = directives[0][1] if directives else _usual_package(relative, tree)
        try:
            config = OmegaConf.create(tree)
        except (OmegaConfBaseException, RecursionError) as error:
            key = getattr(error, "full_key", None)
            where = f"{path}, at {key}" if key else path
            raise ConfigError("", f"{where}: {str(error).splitlines()[0]}") from error
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return self._catalog.has_group(config_path)

    def is_config(self, config_path: str) -> bool:
        return bool(self._catalog.candidates(self._normalize_file_name(config_path)))

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        return [] if results_filter is ObjectType.GROUP else self._catalog.names(config_path)


def _usual_package(relative: str, tree: dict[Any, Any]) -> str | None:
    """Where a file without a header goes: an experiment to the top, a detector below its own name."""
    group, _, name = relative.removesuffix(".yaml").partition("/")
    if group == "experiment":
        return "_global_"
    if group != "detectors" or not (TARGET in tree or "defaults" in tree):
        return None
    if isinstance(parents := tree.get("defaults"), list):  # a detector that builds on another is still one
        tree["defaults"] = [
            f"{item}@_here_" if isinstance(item, str) and item != "_self_" and "@" not in item else item
            for item in parents
        ]
    return f"detectors.{name}"
