# @package hydra.launcher
# Laid over hydra/launcher=submitit_local: a rehearsal of the Slurm launcher on this machine.
cpus_per_task: 1 # for each job, which runs this many threads
timeout_min: 1440
