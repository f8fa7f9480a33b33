"""The packaged config files, a folder per group."""
