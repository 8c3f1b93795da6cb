# @package hydra.launcher
# Laid over hydra/launcher=submitit_slurm: one job array. `out` must be on a shared file system.
partition: null
cpus_per_task: 1 # for each job, which runs this many threads
mem_gb: 4
timeout_min: 60
array_parallelism: 256
