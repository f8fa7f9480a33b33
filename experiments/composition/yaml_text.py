"""What a config file or a plant file means to the composition."""

from pathlib import Path
from typing import Any

from testbed.errors import ConfigError
from testbed.yaml_file import Document, read_text


def parse_mapping(text: str, path: Path) -> dict[Any, Any]:
    return Document(text, path).tree


def describes_plant(path: Path) -> bool:
    """Whether a file of the group `plant` holds equations, as opposed to the settings of a class."""
    return not {"_target_", "defaults"} & set(parse_mapping(read_text(path, fallback="cp1252"), path))


def plant_node(path: Path) -> dict[str, Any]:
    """The config of the plant in a file. It is checked here, where an error can still name the line."""
    from plants import AffinePlant  # slow to import
    from testbed.config import describe, plain

    if not path.is_file():
        raise ConfigError("", f"there is no file {path}")
    return plain(describe(AffinePlant.read(path)))
