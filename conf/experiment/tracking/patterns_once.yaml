# @package _global_
# States that are chosen at the start, and kept.
pattern_every: ${slots}
