"""The closed loop: one SimPy environment that advances a batch of runs."""
