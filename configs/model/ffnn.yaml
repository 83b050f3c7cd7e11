# Feed-forward network on a delay embedding.
# The keys are described in docs/models.md.
name: ffnn
hidden_size: 128
layers: 3
delays: 4
spacing: auto
learning_rate: 0.01
batch_size: 512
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
