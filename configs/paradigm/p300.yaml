# @package _global_
# Each trial, filtered by Xdawn, is stacked under the classes' average responses.
paradigm: p300
preprocessing:
  bands: null
  xdawn: 4
