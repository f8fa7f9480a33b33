"""One module per paper. Each has `reproduce() -> Reproduction`, which runs in one process."""
