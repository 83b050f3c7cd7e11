# Next-generation reservoir: a ridge readout over monomials of delayed inputs.
# The keys are described in docs/models.md.
name: ngrc
delays: auto
spacing: auto
order: auto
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
  delays: {low: 1, high: 4}
  spacing: {low: 1, high: 16, log: true}
  order: {low: 2, high: 4}
  penalty: {low: 1.0e-12, high: 100.0, log: true}
