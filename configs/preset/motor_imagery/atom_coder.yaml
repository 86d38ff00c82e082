# @package _global_
# The eigenspace is found without labels: slow drifts would decide it.
preprocessing:
  bands: auto
