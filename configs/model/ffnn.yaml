# Feed-forward network on a delay embedding.
# The keys are described in docs/models.md.
name: ffnn
hidden_size: 128
layers: 3
delays: auto
spacing: auto
loss: squared
learning_rate: 0.01
batch_size: 512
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
  hidden_size: {low: 16, high: 256, log: true}
  layers: {low: 1, high: 4}
  delays: {low: 1, high: 32, log: true}
  learning_rate: {low: 0.0005, high: 0.03, log: true}
  weight_decay: {low: 0.001, high: 3.0, log: true}
