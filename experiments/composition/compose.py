"""The order of composition: the experiment, the choices of groups, the sweep, single values, interpolation.

Hydra composes the experiment and each option apart. Composed together, the experiment's settings for its own
attack would be merged into any other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.composition.catalog import Catalog
from experiments.composition.components import Options, put, refuse_orphans, remove
from experiments.composition.interpolation import resolved
from experiments.composition.loader import Loader
from experiments.composition.overrides import Override, for_hydra, key_of, parse
from experiments.composition.sweeps import Sweep, put_in_each
from testbed.config import TARGET
from testbed.errors import ConfigError
from testbed.names import COMPONENTS


@dataclass(frozen=True)
class Composed:
    name: str
    """Of the experiment, or else of the plant."""
    config: dict[str, Any]
    """Plain data. Whoever uses it judges the keys."""
    notes: list[str]
    """What the user should be told."""


def compose(words: Sequence[str], config_dir: Path | None = None) -> Composed:
    return composed(words, Loader(Catalog(config_dir)))


def composed(words: Sequence[str], loader: Loader) -> Composed:
    """Jobs that share their loader read each file only once."""
    for word in filter(for_hydra, words):
        raise ConfigError(
            key_of(word), "Hydra's settings apply to --multirun only. A run's folder is out=DIR"
        )
    typed = [leaf for word in words for leaf in _leaves(parse(word))]
    last = {override.key: override.value for override in typed if not override.deletes}
    experiment = last.get("experiment")
    config, chosen = loader.tree(
        [] if experiment is None else [loader.catalog.choose_experiment(str(experiment))]
    )
    _check_shape(config)
    options, sweep = Options(loader, config, chosen), Sweep(config.pop("sweep", None))
    before = {group: _classes(config.get(group)) for group in COMPONENTS}

    values = []
    for override in typed:
        if override.key in COMPONENTS:
            _choose(config, override, options)
        elif override.key.split(".")[0] == "sweep":
            sweep.apply(override)
        elif override.key != "experiment":
            values.append(override)
    for key in last:
        sweep.give_way(key.removesuffix(f".{TARGET}"))
    swept_groups = sweep.expand_names(options)
    for override in sorted(values, key=_classes_first):
        group, _, inner = override.key.partition(".")
        if override.deletes:
            remove(config, override.key)
        elif group in swept_groups and inner:
            put_in_each(swept_groups[group], override.key, override.value)
        else:
            put(config, override.key, override.value)
    for group, nodes in swept_groups.items():
        config[group] = next((node for node in nodes if node), None)
    for group in COMPONENTS:
        nodes = swept_groups.get(group, [config.get(group)])
        if any(_classes(node) != before[group] for node in nodes):
            sweep.drop_stale(group, nodes)

    config = resolved(config | {"sweep": sweep.entries}, sweep.keys, path="out" if "out" in last else None)
    refuse_orphans(config, [f"sweep.{path}" for path in sweep.entries], loader.catalog.names("detectors"))
    return Composed(Path(str(experiment or last.get("plant") or "study")).stem, config, sweep.notes)


def _choose(config: dict[str, Any], override: Override, options: Options) -> None:
    group, names = override.key, override.value
    if group == "detectors" and override.deletes and names is not None:
        for name in names if isinstance(names, list) else [names]:
            remove(config, f"detectors.{name}")
    elif group == "detectors" and override.adds:
        config[group] = (config.get(group) or {}) | (options.select(group, names) or {})
    else:
        config[group] = None if override.deletes else options.select(group, names)


def _leaves(override: Override) -> Iterator[Override]:
    """A mapping is merged into what is there, so it stands for an override of each of its keys."""
    if isinstance(override.value, dict) and override.key.split(".")[0] != "sweep" and not override.deletes:
        for key, value in override.value.items():
            yield from _leaves(Override(f"{override.key}.{key}", value))
        if not override.value:
            yield Override(override.key, None if override.key in COMPONENTS else {})
    else:
        yield override


def _classes_first(override: Override) -> tuple[bool, int]:
    """A new class clears its component's keys, so it goes before them."""
    is_class = override.key.endswith(f".{TARGET}") and not override.deletes
    return not is_class, override.key.count(".") if is_class else 0


def _classes(node: Any) -> Any:
    """What a group's config is made of, without its settings."""
    if not isinstance(node, dict):
        return None
    return node.get(TARGET) or {name: _classes(child) for name, child in node.items()}


def _check_shape(config: dict[str, Any]) -> None:
    for group in COMPONENTS:
        if not isinstance(node := config.get(group), dict | None):
            names = f"[{', '.join(map(str, node))}]" if isinstance(node, list) else node
            raise ConfigError(
                group, f"a file chooses by name in its defaults list, with '- override /{group}: {names}'"
            )
