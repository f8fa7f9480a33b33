"""The command line, its Hydra configs, and the report."""
