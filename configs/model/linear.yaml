# Baseline: ridge autoregression.
# The keys are described in docs/models.md.
name: linear
lags: auto
harmonics: 3
increments: true
penalty: auto
tail_weight: 0.0
transform: auto
nonnegative: auto
