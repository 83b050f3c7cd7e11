model:
  name: linear
  lags: 7
  harmonics: 2
  increments: true
  penalty: 1.0615904599004014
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
  max_epochs: 60
  accelerator: cpu
  devices: 1
seed: 0
