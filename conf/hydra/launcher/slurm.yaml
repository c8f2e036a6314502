# python evaluate.py -m hydra/launcher=slurm hydra.launcher.partition=NAME ...
# output_dir must be on a file system that the nodes share.
defaults:
  - submitit_slurm

timeout_min: 60
cpus_per_task: 2
mem_gb: 4
array_parallelism: 32
