"""Whatever a release made public is still there, and can be called as it was."""

from pathlib import Path

import pytest
import yaml

from tests.surface import surface

RELEASES = sorted(Path(__file__).with_name("surfaces").glob("*.yaml"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


def still_takes(then, now):
    def by_position(arguments):
        names = [text.partition("=")[0] for text in arguments]
        return names[: next((k for k, name in enumerate(names) if name.startswith("*")), len(names))]

    kept = all(old in now or any(new.startswith(f"{old}=") for new in now) for old in then if old != "*")
    optional = all("=" in new or new.startswith("*") or new in then for new in now)
    return kept and optional and by_position(now)[: len(by_position(then))] == by_position(then)


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        (["a", "b=1", "d=0", "*", "c=2"], True),
        (["a=0", "b=1", "c=2"], True),
        (["b=1", "a", "*", "c=2"], False),
        (["a", "b=2", "*", "c=2"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=1", "*", "c=2", "d"], False),
        (["a", "b=1"], False),
    ],
)
def test_what_counts_as_the_same_call(now, kept):
    assert still_takes(["a", "b=1", "*", "c=2"], now) == kept


def test_every_release_keeps_its_surface(today):
    assert RELEASES
    for release in RELEASES:
        for part, entries in yaml.safe_load(release.read_text()).items():
            fits = still_takes if part == "calls" else lambda then, now: set(then) <= set(now)
            lost = {
                name: (then, today[part].get(name))
                for name, then in entries.items()
                if name not in today[part] or not fits(then, today[part][name])
            }
            assert lost == {}, f"{part} of {release.stem}"
