# Hydra writes no files of its own into a run's folder, and leaves logging alone.
defaults:
  - override /hydra/job_logging: none

hydra:
  output_subdir: null
  sweep:
    dir: ${output_dir}
