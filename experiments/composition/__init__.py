"""From config files and the words of a command line to one tree of plain data. Start at `compose`."""
