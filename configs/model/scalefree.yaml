# Network for series of any size, to be trained on many and used on others.
# The keys are described in docs/pretrained.md.
name: scalefree
hidden_size: 192
layers: 3
others: true
sharpen: 0.0
learning_rate: 0.003
batch_size: 512
weight_decay: 0.1
patience: 12
clip: 1.0
transform: auto
nonnegative: auto

search:
  hidden_size: {low: 32, high: 512, log: true}
  layers: {low: 1, high: 4}
  learning_rate: {low: 0.0005, high: 0.01, log: true}
  weight_decay: {low: 0.001, high: 3.0, log: true}
