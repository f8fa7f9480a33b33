# The conflict detector with the settings that give the published result.
_target_: testbed.detectors.Conflict
theta: nominal
reach: noise_free
delta: 9
