"""The picture of one run: plots over a common time axis.

`chart.py` describes it as data. `drawing.py` makes a figure of that, and `zoom.py` with `zoom.js` the view in
the report's page.
"""
