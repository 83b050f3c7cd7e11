# The convex ensemble's one-step forecasts, after Ray, Chakraborty and Ghosh.
command: reproduce
settings: {papers: ray}
order: 1
title: "Ray, Chakraborty and Ghosh: one-step forecasts"
shared:
  command: train
  file: metrics.json
  seeds: 5
  seeded: [seed]
  quick: null
cases:
  - label: dengue ensemble
    settings: {data: dengue, model: ensemble}
    quick: {trainer.max_epochs: 2, model.folds: 0}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 16.2, at_most: 16.0}
      - {label: 90 % coverage, key: test/coverage, baseline: baseline/persistence/coverage, at_least: 0.86, at_most: 0.94}
  - label: dengue ffnn
    settings: {data: dengue, model: ffnn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 18.08, at_most: 17.0}
  - label: dengue lstm
    settings: {data: dengue, model: lstm}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 23.73, at_most: 17.0}
  - label: dengue esn
    settings: {data: dengue, model: esn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 16.81, at_most: 17.0}
  - label: dengue desn
    settings: {data: dengue, model: desn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, at_most: 17.0}
  - label: dengue linear
    settings: {data: dengue, model: linear}
    seeds: 1
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse}
  - label: enso ensemble
    settings: {data: enso, model: ensemble}
    quick: {trainer.max_epochs: 2, model.folds: 0}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.2067, at_most: 0.203}
      - {label: 90 % coverage, key: test/coverage, baseline: baseline/persistence/coverage, at_least: 0.86, at_most: 0.94}
  - label: enso ffnn
    settings: {data: enso, model: ffnn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.257, at_most: 0.215}
  - label: enso lstm
    settings: {data: enso, model: lstm}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.209, at_most: 0.215}
  - label: enso esn
    settings: {data: enso, model: esn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.223, at_most: 0.215}
  - label: enso desn
    settings: {data: enso, model: desn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, at_most: 0.215}
  - label: enso linear
    settings: {data: enso, model: linear}
    seeds: 1
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse}
  - label: covid ensemble
    settings: {data: covid, model: ensemble}
    quick: {trainer.max_epochs: 2, model.folds: 0}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 16304, at_most: 10500}
      - {label: 90 % coverage, key: test/coverage, baseline: baseline/persistence/coverage}
  - label: covid ffnn
    settings: {data: covid, model: ffnn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 31404, at_most: 12000}
  - label: covid lstm
    settings: {data: covid, model: lstm}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 16387, at_most: 12000}
  - label: covid esn
    settings: {data: covid, model: esn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 24075, at_most: 12000}
  - label: covid desn
    settings: {data: covid, model: desn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, at_most: 12000}
  - label: covid linear
    settings: {data: covid, model: linear}
    seeds: 1
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse}
  - label: lienard_published ensemble
    settings: {data: lienard_published, model: ensemble}
    quick: {trainer.max_epochs: 2, model.folds: 0}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.1483, at_most: 0.06}
      - {label: 90 % coverage, key: test/coverage, baseline: baseline/persistence/coverage, at_least: 0.86, at_most: 0.94}
  - label: lienard_published ffnn
    settings: {data: lienard_published, model: ffnn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.191, at_most: 0.1}
  - label: lienard_published lstm
    settings: {data: lienard_published, model: lstm}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.153, at_most: 0.1}
  - label: lienard_published esn
    settings: {data: lienard_published, model: esn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, paper: 0.16, at_most: 0.1}
  - label: lienard_published desn
    settings: {data: lienard_published, model: desn}
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse, at_most: 0.1}
  - label: lienard_published linear
    settings: {data: lienard_published, model: linear}
    seeds: 1
    figures:
      - {label: RMSE, key: test/rmse, baseline: baseline/*/rmse}
