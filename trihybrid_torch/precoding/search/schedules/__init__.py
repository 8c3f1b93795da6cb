"""The schedules of the searches, each made once for a `SearchShape` and an effort.

A schedule holds numbers only: no tensor, channel or seed. An iteration limit is worked into its
stages, so whatever runs it needs no rules of its own. The constants that shape a schedule are the
fields of the `Tuning` beside it.
"""
