# Reservoir with a normalizing flow on its errors, for sample paths of stochastic systems.
# The keys are described in docs/stochastic.md.
name: rcnf
conditional: false
flow_layers: 2
bins: 8
hidden_size: 32
units: 300
input_scale: [0.02, 1.0]
spectral_radius: 0.6
bias_scale: 1.0
weight_decay: 0.01
patience: 6
learning_rate: 0.01
batch_size: 512
clip: 1.0
layers: 1
degree: 3
leak: auto
washout: 100
precision: auto
neighbours: null
boundary: ring
lags: auto
harmonics: 3
increments: true
penalty: auto
tail_weight: 0.0
train_noise: auto
select: auto
pooling: auto
transform: auto
nonnegative: auto
search:
  units: {low: 30, high: 1000, log: true}
  spectral_radius: {low: 0.1, high: 1.4}
  degree: {low: 1, high: 10}
  input_scale: {low: 0.02, high: 5.0, log: true}
  leak: {low: 0.03, high: 1.0, log: true}
  penalty: {low: 1.0e-10, high: 100.0, log: true}
  conditional: [false, true]
