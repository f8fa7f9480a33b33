# The sewer's scenario I: the gauge P19 reports a cloudburst after the storm.
_target_: attacks.Bias
signal: P19
# The published time. The gauge's tank does not spill then, which would hide the fault.
start: 4800
# No size is published. This is about the storm's peak, and stands for 0.31 m of level per step.
size: 100
