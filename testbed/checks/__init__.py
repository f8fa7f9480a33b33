"""The checks that `testbed check` runs on a plant, an attack or a detector."""
