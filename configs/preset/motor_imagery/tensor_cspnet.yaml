# @package _global_
# The paper's bank reaches to 40 Hz. Where trials hold nothing, a band is only its edge transients.
preprocessing:
  passband: [4, 40]
  bands: rhythms
