# @package _global_
# A matrix for each stimulus frequency and its second harmonic. So narrow a band leaves a matrix's
# small eigenvalues to chance, and the logarithm would magnify them: hence the strong shrinkage.
paradigm: ssvep
preprocessing:
  bands: stimuli
  harmonics: 2
  bandwidth: 0.5
  design: butterworth
  stack_bands: false
  shrinkage: 0.01
  recenter: pooled
  mean_shrinkage: 0.5
fit:
  # Steps that fit the training subjects closely do not carry over to new ones.
  validation: 0
  small_steps: true
