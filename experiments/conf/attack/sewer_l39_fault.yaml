# The sewer's scenario II: the level sensor L39 reads low while the tank below it spills.
_target_: attacks.Bias
signal: L39
# The published time.
start: 3600
# No size is published. This is a third of the tank's range; as much too high would resemble a spill.
size: -0.5
