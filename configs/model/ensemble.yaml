# Convex combination of other models, weighted on held-out forecasts.
# The keys are described in docs/models.md.
name: ensemble
members: auto
weighting: learned
loss: squared
quantile: 0.5
folds: 3
shrinkage: 20.0
transform: auto
nonnegative: auto

search:
  weighting: [learned, uniform, online]
  shrinkage: {low: 1.0, high: 300.0, log: true}
  loss: [squared, pinball]
