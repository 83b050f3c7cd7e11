# Stacked long short-term memory network.
# The keys are described in docs/models.md.
name: lstm
hidden_size: 48
layers: 2
window: 48
batch_size: 32
learning_rate: 0.01
weight_decay: 0.01
patience: 12
clip: 1.0
lags: auto
harmonics: 3
increments: true
penalty: auto
tail_weight: 0.0
transform: auto
nonnegative: auto
