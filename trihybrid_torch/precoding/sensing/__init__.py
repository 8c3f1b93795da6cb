"""Sensing beside communication: a floor on the power that is sent towards each target.

`options` holds the settings, `floors` measures a design against them, `ascent` maximises the
objective above them, and `accuracy` bounds the error of a target's estimated direction.
"""
