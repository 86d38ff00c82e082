# @package _global_
# A few spatial filters a band hold the response, whatever the number of channels.
model:
  dims: [6]
