"""Methods: from a channel to a whole design. Each owns its options, and they combine by wrapping.

A `Solver` gives the digital precoder, and a `HybridStage` splits it. `TwoStage` joins the two. The
other methods wrap one, and each adds one thing: coupling, the users' states, scheduling.
"""
