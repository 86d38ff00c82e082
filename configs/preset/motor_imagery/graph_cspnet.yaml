# @package _global_
# The paper's nodes are bands=bank windows=null. Where trials hold nothing, a band is only its edge
# transients.
preprocessing:
  passband: [4, 40]
  bands: rhythms
  windows: 4
  window_length: 0.25
