# Stacked long short-term memory network.
# The keys are described in docs/models.md.
name: lstm
hidden_size: 48
layers: 2
window: 48
batch_size: 32
loss: squared
learning_rate: 0.01
weight_decay: 0.1
patience: 12
clip: 1.0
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
  hidden_size: {low: 8, high: 96, log: true}
  layers: {low: 1, high: 3}
  window: {low: 12, high: 128, log: true}
  learning_rate: {low: 0.0005, high: 0.03, log: true}
  weight_decay: {low: 0.001, high: 3.0, log: true}
