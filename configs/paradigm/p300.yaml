# @package _global_
# Each trial, filtered by Xdawn, is stacked under the classes' average responses.
paradigm: p300
preprocessing:
  bands: null
  xdawn: 4
fit:
  warm_shrinkage: 0.5  # there are more trials than features
