"""What a controller aims for: its reference, its weights, and the steady state that these imply."""
