# @package _global_
# The response is steady, and windows would blur the narrow bands.
preprocessing:
  windows: 1
