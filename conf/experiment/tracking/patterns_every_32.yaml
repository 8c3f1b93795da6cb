# @package _global_
# States that change once in 32 slots.
pattern_every: 32
