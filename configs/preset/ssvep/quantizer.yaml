# @package _global_
# The quantizer takes one matrix a window.
preprocessing:
  harmonics: 1
  stack_bands: true
