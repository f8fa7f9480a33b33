"""The tables of the other kinds of result: a benchmark, a recording and the searches."""
