"""From a study's points to its rows. Start at `execution`."""
