# @package _global_
# The zero-forcing baseline of `power`.
defaults:
  - power

hydra:
  sweeper:
    params:
      +experiment/design: fixed
      solver: zf
