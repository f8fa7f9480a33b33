"""Rare events by subset simulation, for the search and for calibration alike."""
