"""The Matplotlib figures. The tables do without it, since it is slow to import."""
