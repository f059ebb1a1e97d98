# @package _global_
# Submits a sweep as a Slurm job array. Needs the submitit extra. Add hydra.launcher.partition=<name> as needed.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 2
    mem_gb: 8
