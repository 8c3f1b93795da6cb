"""The one search among local optima: its `driver`, and the `schedules` that it follows.

A schedule is plain data, a sequence of `Stage`s. What a candidate is, and how it is drawn and
improved, is up to a `Space`. The spaces are in `precoding.digital`.
"""
