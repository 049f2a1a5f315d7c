"""Our solver and its peers, side by side on equal cores. Run `python -m benchmarks.compare -h`.

`contenders` are the solvers, each in processes of its own. A module in `sections` takes one
kind of measurement, and `report` turns the saved measurements into tables and plots.
"""
