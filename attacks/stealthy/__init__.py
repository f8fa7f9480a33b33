"""Attacks that use the plant's model to stay hidden. They share `linear`, so copy the folder as a whole."""
