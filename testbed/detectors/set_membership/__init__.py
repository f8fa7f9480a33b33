"""Set-membership estimation of mode and state."""
