# Two masses on springs, with a damper that switches on with speed and uncertain parameters.
_target_: plants.MassSpring
