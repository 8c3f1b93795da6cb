# @package _global_
# States that change once in 4 slots.
pattern_every: 4
