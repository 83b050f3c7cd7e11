# Baseline: ridge autoregression.
# The keys are described in docs/models.md.
name: linear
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
  lags: {low: 1, high: 32, log: true}
  harmonics: {low: 0, high: 5}
  penalty: {low: 1.0e-8, high: 10.0, log: true}
  increments: [true, false]
