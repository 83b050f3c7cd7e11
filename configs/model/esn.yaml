# Echo state network: a fixed reservoir with a closed-form readout.
# The keys are described in docs/models.md.
name: esn
units: 1000
layers: 1
degree: 3
spectral_radius: auto
input_scale: auto
leak: auto
bias_scale: 1.5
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
