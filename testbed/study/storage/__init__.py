"""The result folder: its manifest, its tables, and the one store that writes them."""
