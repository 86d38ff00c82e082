# @package _global_
# The quantizer stacks the bands in one matrix a window, which harmonics would double in size.
preprocessing:
  harmonics: 1
