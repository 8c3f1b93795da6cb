"""Precoders for several base stations, at a cost that grows with the number of links.

A link is a pair of a station and a user. `blocks` lays the stations side by side, `iteration` and
`patterns` are one step, `search` runs many of them, and `hybrid` adds the phase shifters.
"""
