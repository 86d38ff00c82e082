seed: 0
task: classification  # or regression, for one continuous target or several
pretrained: null  # a model file, or the folder of its run, to fine-tune
adapt: false  # true lets the model use the unlabelled trials of each test session

preprocessing:
  passband: null       # what recordings are filtered to if data.band=auto; null is the paradigm's
  bands: null          # [[8,12],[12,30]] in Hz; bank (4 Hz bands from 4 to 40); stimuli (SSVEP);
                       # rhythms (six overlapping bands from 6 to 28);
                       # auto: the passband, for trials that were not filtered as they were read
  frequencies: null    # of the stimuli; null reads them from the class names
  harmonics: 1         # multiples of each stimulus frequency
  bandwidth: 1.0       # Hz, around each of those
  design: butterworth  # or chebyshev2
  stack_bands: true    # one matrix for all bands; false gives each its own
  windows: null        # how many; null is the whole trial
  window_length: 0.5   # as a share of the trial
  estimator: auto      # scm, lwf or oas; auto is scm, or oas with too few samples
  xdawn: null          # filters for each class, to use Xdawn covariances
  shrinkage: 0.001     # towards the identity
  recenter: none       # pooled: by the training mean; domains: each training session by its own
  mean_shrinkage: 0.0  # towards the mean, at the trial's own power; only with recentring;
                       # auto cross-validates 0, 0.5 and 0.9 where the eigenvalues are far apart
  reject: null         # such as 3: train without the trials whose z in a Riemannian potato is more
