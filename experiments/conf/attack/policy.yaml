# False data that is a function of the true state, by default x sin x.
_target_: attacks.Policy
