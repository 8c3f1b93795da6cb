# @package hydra.launcher
# Laid over hydra/launcher=ray.
ray:
  init:
    address: local # a private instance on loopback; auto or HOST:PORT joins a running cluster
    num_cpus: null # of a local instance; null is all
    object_store_memory: null # the plugin's own default makes joining a cluster fail
    include_dashboard: false
    logging_level: error
  remote:
    num_cpus: 1 # for each job, which runs this many threads
    num_gpus: 0
