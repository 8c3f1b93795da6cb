"""An ascent that assumes nothing of the objective, the power limit or the analog network.

The shipped searches are fast because they know their parts. This one only evaluates and
differentiates them, so it serves a user's own. `landscape` says what is climbed, `moves` proposes
the steps that no gradient can take, and `climb` runs both.
"""
