import io
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers
from PIL import Image

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws numbers that it finds in the imported source, so examples would vary with the order
# of the tests.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

EXAMPLES = Path(__file__).parent.parent / "examples"
DRAWING = ("test_report", "test_catalog", "test_reproduce", "test_search", "test_benchmark", "test_recording")


SLOW = (
    *("test_docs.py::test_examples_run", "test_examples", "test_reproduce", "test_paths", "test_failures"),
    *("test_cluster", "test_resuming", "test_damage", "test_identity", "test_objects", "test_rounding"),
    *("test_contract", "test_cli.py", "test_false_data", "test_analyze", "detectors/test_units_"),
    *("test_fmu", "test_power_grid", "test_queues", "test_sewer", "test_mass_spring", "test_sampled"),
    *("test_conflict", "test_parity", "test_event_observer", "test_interval_bank", "test_set_membership"),
    *("test_innovation", "test_observer_guarantees", "test_assumptions", "test_learn", "test_discernibility"),
    *(
        "test_benchmark",
        "test_search",
        "testbed/search/",
        "testbed/sets/",
        "test_zero_dynamics",
        "test_breaker",
    ),
    *(
        "acts_as_documented",
        "keeps_the_contract",
        "test_train_gate",
        "plants/test_recording",
        "rough_network",
    ),
    *("test_report.py", "test_errors", "neither_batch_nor_workers", "test_kernel_cache"),
)
"""Parts of the names of the tests that `make test` leaves to `make test-slow`."""


def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid for part in SLOW):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def figures_only_where_they_are_tested(request, monkeypatch):
    """Drawing takes most of the time of a small study, so elsewhere a report gets blank pictures."""
    if request.path.stem not in DRAWING and "drawing" not in request.keywords:
        Image.new("1", (1, 1)).save(blank := io.BytesIO(), "png")
        monkeypatch.setattr(
            "testbed.views.figures.style.render", lambda name, _: {f"{name}.png": blank.getvalue()}
        )


@pytest.fixture(autouse=True)
def forget_the_users_modules(request):
    """A later test may write another module of the same name."""
    before = set(sys.modules)
    folders = [EXAMPLES]
    if "tmp_path" in request.fixturenames:
        folders.append(request.getfixturevalue("tmp_path"))
    yield
    for name in set(sys.modules) - before:
        file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
        if file and any(Path(file).is_relative_to(folder) for folder in folders):
            del sys.modules[name]
