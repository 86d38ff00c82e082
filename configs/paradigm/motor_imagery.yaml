# @package _global_
# One covariance of the 8-32 Hz band, to which recordings are filtered as they are read.
paradigm: motor_imagery
