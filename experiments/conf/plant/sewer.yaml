# Sewer tanks that fill with rain and spill unobserved.
_target_: plants.Sewer
