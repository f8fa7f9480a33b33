"""The field's standard curves, from the runs of one study."""
