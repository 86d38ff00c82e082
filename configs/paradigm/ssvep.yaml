# @package _global_
# A narrow band at each stimulus frequency, stacked as channels.
paradigm: ssvep
preprocessing:
  bands: stimuli
  stack_bands: true
  shrinkage: 0.01
