model:
  name: ffnn
  hidden_size: 4
  layers: 3
  delays: auto
  spacing: auto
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
  transform: auto
  nonnegative: auto
data:
  name: file
  path: cases.csv
  target:
  - cases
  inputs:
  - cases
  leads:
  - 1
  test_size: 0.2
  val_size: 0.2
trainer:
  max_epochs: 3
  accelerator: cpu
  devices: 1
seed: 0
level: 0.9
init: null
score_rows: 1000000
fingerprint: 82cb0197e2ea3824
