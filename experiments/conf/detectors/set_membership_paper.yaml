# Set-membership estimation as published: one zonotope per mode, cut by each measurement's strip.
_target_: testbed.detectors.SetMembership
correction: zonotope
merge_after: 0
