"""Refusing a study whose horizon needs more memory than there is.

Three things grow with the horizon: traces, the runs that detectors learn from, and what a plant or an attack
keeps for each run, such as the tape of a replay. The estimates are on the low side, so that nothing which
fits is refused.
"""

import math
import os
import sys
import tracemalloc
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from testbed.engine.loop import Loop
from testbed.errors import USER_FAULTS, ConfigError, below
from testbed.study.definition.points import Point, naming
from testbed.study.definition.study import Definition
from testbed.study.running import learning
from testbed.study.scenario import Scenario

_TRACED_VALUE, _TRAINING_VALUE, _TRAINING_SAMPLE = 20, 16, 500
"""Bytes. A value is held at least twice: as it is recorded and in the table or array that is made of it."""
_WIDEST_TAPE = 1000
"""Bytes per run and sample. A study that has this much to spare is not measured."""
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def require_room(
    study: Definition, points: Sequence[Point], batch: int, workers: int = 1, traces: int | None = None
) -> None:
    """For batches of this size, on so many processes at once. A search has its own number of `traces`."""
    shared, own = _free_for_all(), _free_for_one()
    models = {}
    for point in points:
        scenario, runs = point.scenario, min(batch, point.runs)
        with naming(point.values):
            if point.baseline not in models:
                with below("plant"):
                    models[point.baseline] = scenario.plant.model()
            model = models[point.baseline]
            samples = model.sampling.count(scenario.horizon)
            sensors, inputs = len(model.sensors), len(model.inputs)
            columns = 3 + len(model.states) + 2 * sensors + 3 * inputs + len(scenario.detectors)
            traced = min(study.traces if traces is None else traces, runs)
            needs = [
                (
                    samples * traced * columns * _TRACED_VALUE,
                    min(workers, len(points)),
                    "traces",
                    "set traces=0" * (traces is None),
                )
            ]
            if any(map(learning.learns, scenario.detectors.values())) and scenario.simulates_training:
                each = _TRAINING_SAMPLE + study.training_runs * (sensors + inputs) * _TRAINING_VALUE
                needs.append((samples * each, 1, "training runs", "lower training_runs"))
            for need, at_once, what, advice in needs:
                _require(need, min(own, shared / at_once), scenario, samples, what, advice)
            room = min(own, shared / min(workers, len(points) * math.ceil(point.runs / runs)))
            if samples * runs * _WIDEST_TAPE > room:
                what = f"plant and attack, in a batch of {runs:,}," if runs > 1 else "plant and attack"
                advice = "lower batch or the length of a replay"
                _require(_held(scenario, runs), room, scenario, samples, what, advice)


def _require(need: float, room: float, scenario: Scenario, samples: int, what: str, advice: str) -> None:
    if need > room:
        count = f"{samples:,}" if samples < 10**15 else "over 1e15"
        size = f"at least {need / 10**9:,.1f} GB of memory, and" if need < 10**18 else "more memory than the"
        free = f"{room / 1e9:,.1f} GB {'are' if need < 10**18 else 'that are'} free"
        raise ConfigError(
            "horizon",
            f"{scenario.horizon:g} s are {count} samples. The {what} would need {size} {free}. Shorten the "
            f"horizon{', or ' * bool(advice)}{advice}",
        )


def _held(scenario: Scenario, runs: int) -> float:
    """What the plant and the attack set aside for so many runs, judged by one run and by two."""
    scenario, sizes, tracing = replace(scenario, detectors={}), [], tracemalloc.is_tracing()
    kept = []  # if the first were collected while the second is measured, that would seem to need nothing
    try:
        Loop(scenario, range(1))  # compiling and caching would be counted too
        tracemalloc.start()
        for count in (1, min(runs, 2)):
            before = tracemalloc.get_traced_memory()[0]
            kept.append(Loop(scenario, range(count)))
            sizes.append(tracemalloc.get_traced_memory()[0] - before)
    except USER_FAULTS as error:  # any other is reported when the study is prepared
        too_large = isinstance(error, MemoryError) or any(
            text in str(error) for text in ("array is too big", "Maximum allowed dimension")
        )
        return math.inf if too_large else 0
    finally:
        if not tracing:
            tracemalloc.stop()
    return sizes[0] + (runs - 1) * (sizes[1] - sizes[0])


def _free_for_all() -> float:
    """Bytes that this process and its workers have between them."""
    machine = _numbers(_PROC / "meminfo")
    free = 1024 * (machine.get("MemAvailable", math.inf) + machine.get("SwapFree", 0))
    if not machine:
        with suppress(AttributeError, ValueError, OSError):
            free = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([free, 2.0**47, *_left_in_cgroups()])


def _left_in_cgroups() -> Iterator[float]:
    """A container or a batch job has such a limit, on its own group or on one above it."""
    with suppress(OSError, ValueError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, limit, used = (
                (_CGROUPS / "memory", "memory.limit_in_bytes", "total_rss")
                if controllers
                else (_CGROUPS, "memory.max", "anon")
            )
            group = Path(path.lstrip("/"))
            for folder in (root / name for name in (group, *group.parents)):
                with suppress(OSError, ValueError):
                    yield int((folder / limit).read_text()) - _numbers(folder / "memory.stat").get(used, 0)


def _free_for_one() -> float:
    """Bytes that `ulimit` leaves to each process."""
    if sys.platform == "win32":
        return math.inf
    import resource

    used = _numbers(_PROC / "self/status")
    limits = {
        "VmSize": resource.getrlimit(resource.RLIMIT_AS),
        "VmData": resource.getrlimit(resource.RLIMIT_DATA),
    }
    return min(
        math.inf if limit == resource.RLIM_INFINITY else limit - 1024 * used.get(key, 0)
        for key, (limit, _) in limits.items()
    )


def _numbers(path: Path) -> dict[str, int]:
    """Of a file with a name and a number on each line."""
    try:
        lines = [line.split() for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return {}
    return {words[0].rstrip(":"): int(words[1]) for words in lines if words[1:] and words[1].isdecimal()}
