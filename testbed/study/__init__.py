"""Monte Carlo studies: sweeps, execution, the result store and metrics."""
