import gc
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

# At Python's own threshold, the collector takes a tenth of the tests' time.
gc.set_threshold(50_000)

EXAMPLES = Path(__file__).parent.parent / "examples"
DRAWING = ("test_report", "test_catalog", "test_reproduce", "test_search", "test_benchmark", "test_recording")


@pytest.fixture(autouse=True)
def figures_only_where_they_are_tested(request, monkeypatch):
    """Drawing takes most of the time of a small study, so elsewhere a report gets blank pictures."""
    if request.path.stem not in DRAWING and "drawing" not in request.keywords:
        Image.new("1", (1, 1)).save(blank := io.BytesIO(), "png")
        monkeypatch.setattr(
            "testbed.views.figures.style.render", lambda name, *_: {f"{name}.png": blank.getvalue()}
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
