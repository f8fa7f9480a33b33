"""The hybrid observer: a discrete observer of the mode, and a Kalman filter per mode for the state."""
