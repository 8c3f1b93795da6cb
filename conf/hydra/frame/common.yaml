# @package _global_
# What the frame adds to every command's config.
out: null # a new folder in outputs/
overwrite: false
threads: null # all cores; in a parallel sweep, the job's share of them

hydra:
  # The frame makes each job's folder and reports on it, so Hydra writes and logs nothing.
  output_subdir: null
  sweep:
    subdir: .
  job:
    chdir: false
  job_logging:
    root: null
  hydra_logging:
    root: null
