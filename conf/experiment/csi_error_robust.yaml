# @package _global_
# The sweep of `csi_error`, with a design that knows the level of the error.
defaults:
  - csi_error

hydra:
  sweeper:
    params:
      solver: fast
      robust: true
