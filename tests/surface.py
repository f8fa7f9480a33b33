"""The public surface as data: names with their arguments, commands, config files, keys and columns.

`python -m tests.surface > tests/surfaces/VERSION.yaml` records it for a release.
"""

import argparse
import dataclasses
import importlib
import inspect
import io
import pkgutil
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd
import yaml

import experiments.commands
import testbed
from attacks import Bias
from experiments.benchmark import benchmark
from experiments.cli import main
from plants import Recording, TrainGate
from testbed.detectors import Guard, Pca

MODULES = [
    *("testbed", "testbed.model", "testbed.controllers", "testbed.detectors", "plants", "attacks"),
    *("testbed.estimation", "testbed.toolkit", "testbed.tables", "testbed.views", "attacks.base"),
    *("experiments.report", "experiments.reproduce", "experiments.analysis", "experiments.benchmark"),
]
OURS = ("testbed", "plants", "attacks", "experiments")


def public_names():
    for module in map(importlib.import_module, MODULES):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def own_members(cls):
    """Its public attributes, inherited ones too, but not those of Python's own classes."""
    names = {name for base in cls.__mro__ if base.__module__.startswith(OURS) for name in vars(base)}
    return sorted(name for name in names if not name.startswith("_"))


def arguments(call):
    """As in a signature, without annotations."""
    found = []
    for p in inspect.signature(call).parameters.values():
        if p.kind is p.KEYWORD_ONLY and not any(text.startswith("*") for text in found):
            found.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = "" if p.default is p.empty else "=" + re.sub(r" at 0x\w+", "", repr(p.default))
        found.append(stars + p.name + (default if re.fullmatch(r"(=[^(<]*|=\(.*)?", default) else "=..."))
    return [text for text in found if text != "self"]


def calls_and_members():
    calls, members = {}, {}
    for name, item in public_names():
        if inspect.isfunction(item):
            calls[name] = arguments(item)
        elif isinstance(item, type):
            calls[name] = arguments(item.__init__) if inspect.isfunction(item.__init__) else []
            fields = [f.name for f in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            members[name] = [key for key in own_members(item) if key not in fields]
            for key in members[name]:
                if inspect.isfunction(method := getattr(item, key)) or inspect.ismethod(method):
                    calls[f"{name}.{key}"] = arguments(method)
            members[name] += [key for key in fields if not key.startswith("_")]
        else:
            members[name] = []
    return calls, members


def commands():
    found = {}
    for info in pkgutil.iter_modules(experiments.commands.__path__):
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"experiments.commands.{info.name}").add_arguments(parser)
        found[info.name] = [word for a in parser._actions for word in (*a.option_strings, *(a.choices or ()))]
    return found


def config_files():
    conf = Path(experiments.commands.__file__).parents[1] / "conf"
    groups = ("experiment", "plant", "attack", "detectors")
    found = {group: sorted(path.stem for path in (conf / group).glob("*.yaml")) for group in groups}
    with redirect_stdout(printed := io.StringIO()):
        main(["run", "experiment=train_gate", "--cfg", "job"])
    return found | {"keys": list(yaml.safe_load(printed.getvalue()))}


def columns(folder):
    short = {"runs": 6, "horizon": 3}
    study = testbed.Study(plant=TrainGate(), attack=Bias(), detectors=[Guard()], **short)
    study.run(folder / "study", workers=1)
    testbed.smallest_detected(study, 0.5, out=folder / "smallest", workers=1)
    testbed.worst_missed(study, generations=1, out=folder / "worst", workers=1)
    testbed.rare_event(study, per_level=100, repeats=5, out=folder / "rare", workers=1)
    rivals = {"plants": "train_gate", "rivals": ["guard"], "calibration_runs": 100}
    benchmark(**rivals, runs=2, horizon=80).run(folder / "benchmark", workers=1)
    pd.DataFrame({"a": [k * k % 7 for k in range(90)], "b": [k % 5 for k in range(90)]}).to_csv(
        file := folder / "recording.csv", index=False
    )
    recording = testbed.Study(plant=Recording(train=file, train_rows=60), detectors=[Pca()], runs=1)
    recording.run(folder / "recording", workers=1)
    tables = [path for path in sorted(folder.glob("*/[!.]*")) if path.suffix in ("", ".parquet")]
    return {path.relative_to(folder).as_posix(): list(pd.read_parquet(path)) for path in tables}


def surface(folder):
    calls, members = calls_and_members()
    lists = {"members": members, "commands": commands(), "config": config_files(), "columns": columns(folder)}
    return {"calls": calls, **lists}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(yaml.safe_dump(surface(Path(scratch)), default_flow_style=None, width=1000), end="")
