# The config files as they were for run folders of format 1, which do not record their defaults.
# Never change these: they tell a user's own settings from those that an upgrade has changed.
base:
  seed: 0
  adapt: false
  preprocessing: {passband: null, bands: null, frequencies: null, harmonics: 1, bandwidth: 1.0, design: butterworth,
    stack_bands: true, windows: null, window_length: 0.5, estimator: auto, xdawn: null, shrinkage: 0.001,
    recenter: none, mean_shrinkage: 0.0}
  fit: {balance_classes: true, warm_start: true, warm_shrinkage: 0.9, optimizer: adam, lr: 0.001,
    manifold_lr: 0.001, schedule: cosine, weight_decay: 0.0, label_smoothing: 0.1, batch_size: 32,
    domains_per_batch: 5, validation: auto, patience: 10}
  trainer: {max_epochs: 20, accelerator: auto, devices: 1, num_nodes: 1, strategy: auto, precision: 32,
    enable_progress_bar: true}
model/atom_coder:
  model: {name: atom_coder, n_atoms: 4, C: 1.0, subsample: 256, trainable: false}
model/csp:
  model: {name: csp, n_filters: 6, metric: euclid, shrinkage: null, trainable: false}
model/csp_plus:
  model: {name: csp_plus, n_filters: 6, metric: riemann, shrinkage: null, trainable: false}
model/csp_plus_plus:
  model: {name: csp_plus_plus, n_filters: 0.99, metric: riemann, shrinkage: auto, trainable: false}
model/diagonal_mdm:
  model: {name: diagonal_mdm, subsample: 256, trainable: false}
model/diagonal_net:
  model: {name: diagonal_net, off_diagonal_penalty: 0.0}
  preprocessing: {recenter: pooled}
  fit: {manifold_lr: 0.1}
model/fgmdm:
  model: {name: fgmdm, metric: riemann, trainable: false}
model/graph_cspnet:
  model: {name: graph_cspnet, dims: null, orthogonal: false}
  preprocessing: {bands: bank, design: chebyshev2, stack_bands: false, shrinkage: 0.01, recenter: pooled}
  fit: {lr: 0.0001}
  trainer: {max_epochs: 10}
model/mdm:
  model: {name: mdm, metric: riemann, trainable: false}
model/quantizer:
  model: {name: quantizer, n_prototypes: 8, diagonal: true, segments: 2, temperature: 1.0, C: 1.0,
    subsample: 256, trainable: false}
  preprocessing: {windows: 8, window_length: 0.4, shrinkage: 0.01}
model/spdnet:
  model:
    name: spdnet
    dims: [48]
    batch_norm: false
  preprocessing: {recenter: pooled}
  fit: {lr: 0.0001}
  trainer: {max_epochs: 10}
model/spdnet_bn:
  model:
    name: spdnet_bn
    dims: [48]
    batch_norm: true
  preprocessing: {recenter: pooled}
  fit: {lr: 0.0001}
  trainer: {max_epochs: 10}
model/tangent:
  model: {name: tangent, metric: riemann, reference: mean, C: 1.0, trainable: false}
model/tensor_cspnet:
  model: {name: tensor_cspnet, dims: null, n_filters: 16, mlp: false, orthogonal: false}
  preprocessing: {bands: bank, design: chebyshev2, stack_bands: false, windows: 2, window_length: 0.625,
    shrinkage: 0.01, recenter: pooled}
  fit: {lr: 0.0001}
  trainer: {max_epochs: 10}
model/tsmnet:
  model: {name: tsmnet, n_temporal: 4, kernel_size: 25, n_spatial: 40, n_features: 20}
  fit: {manifold_lr: 0.01, batch_size: 50}
model/xdawn:
  model: {name: xdawn, n_filters: 4, metric: riemann, C: 1.0, trainable: false}
paradigm/motor_imagery: {paradigm: motor_imagery}
paradigm/p300:
  paradigm: p300
  preprocessing: {bands: null, xdawn: 4}
  fit: {warm_shrinkage: 0.5}
paradigm/ssvep:
  paradigm: ssvep
  preprocessing: {bands: stimuli, harmonics: 2, bandwidth: 0.5, design: butterworth, stack_bands: false,
    shrinkage: 0.01, recenter: pooled, mean_shrinkage: 0.5}
  fit: {validation: 0}
preset/motor_imagery/atom_coder:
  preprocessing: {bands: auto}
preset/motor_imagery/diagonal_mdm:
  preprocessing: {bands: auto}
preset/motor_imagery/graph_cspnet:
  preprocessing:
    passband: [4, 40]
preset/motor_imagery/quantizer:
  preprocessing: {bands: auto}
preset/motor_imagery/tensor_cspnet:
  preprocessing:
    passband: [4, 40]
preset/motor_imagery/tsmnet:
  preprocessing:
    passband: [4, 40]
preset/motor_imagery/xdawn:
  model: {n_filters: 32}
  preprocessing: {bands: auto}
preset/ssvep/quantizer:
  preprocessing: {harmonics: 1}
preset/ssvep/spdnet:
  model:
    dims: [6]
preset/ssvep/spdnet_bn:
  model:
    dims: [6]
preset/ssvep/tensor_cspnet:
  preprocessing: {windows: 1}
preset/ssvep/tsmnet:
  model: {n_temporal: 1, kernel_size: 1}
  preprocessing: {recenter: domains}
  trainer: {max_epochs: 10}
train: {test_size: 0.2}
evaluate: {protocol: within_session, n_splits: 5, shuffle: true}
