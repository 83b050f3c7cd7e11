# Extremes from partial observations, after Asch, Brady, Gallardo, Hood, Chu and Farazmand.
command: reproduce
settings: {papers: asch}
order: 2
title: "Asch et al.: extremes from partial observations"
shared:
  command: train
  file: metrics.json
  seeds: 3
  seeded: [seed]
  quick: null
cases:
  - label: rossler_published ffnn
    settings: {data: rossler_published, model: ffnn}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.003, at_most: 0.03}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: rossler_published lstm
    settings: {data: rossler_published, model: lstm}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.098, at_most: 0.03}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: rossler_published esn
    settings: {data: rossler_published, model: esn}
    quick: {model.units: 200}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.248, at_most: 0.003}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, paper: 1.0, at_least: 0.999}
  - label: fitzhugh_nagumo ffnn
    settings: {data: fitzhugh_nagumo, model: ffnn}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.059, at_most: 0.05}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, paper: 0.99, at_least: 0.99}
  - label: fitzhugh_nagumo lstm
    settings: {data: fitzhugh_nagumo, model: lstm}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.188, at_most: 0.15}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: fitzhugh_nagumo esn
    settings: {data: fitzhugh_nagumo, model: esn}
    quick: {model.units: 200, data.length: 150000}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.312, at_most: 0.15}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_published ffnn
    settings: {data: kolmogorov_published, model: ffnn}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.24, at_most: 0.24}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_published lstm
    settings: {data: kolmogorov_published, model: lstm}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.267, at_most: 0.24}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_published esn
    settings: {data: kolmogorov_published, model: esn}
    quick: {model.units: 200}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.251, at_most: 0.24}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_published ensemble
    settings: {data: kolmogorov_published, model: ensemble}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.24, at_most: 0.23}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, paper: 0.988, at_least: 0.988}
  - label: kolmogorov_vorticity ffnn
    settings: {data: kolmogorov_vorticity, model: ffnn}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.607, at_most: 0.6}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_vorticity lstm
    settings: {data: kolmogorov_vorticity, model: lstm}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.597, at_most: 0.6}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_vorticity esn
    settings: {data: kolmogorov_vorticity, model: esn}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.552, at_most: 0.6}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher}
  - label: kolmogorov_vorticity ensemble
    settings: {data: kolmogorov_vorticity, model: ensemble}
    figures:
      - {label: NRMSE, key: test/nrmse, baseline: baseline/*/nrmse, paper: 0.552, at_most: 0.55}
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, paper: 0.787, at_least: 0.79}
  - label: rossler_published ffnn, 20 % noise
    settings: {data: rossler_published, model: ffnn, data.train_noise: 0.2, data.test_noise: 0.2}
    figures:
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, at_least: 0.98}
  - label: rossler_published lstm, 20 % noise
    settings: {data: rossler_published, model: lstm, data.train_noise: 0.2, data.test_noise: 0.2}
    figures:
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, at_least: 0.98}
  - label: rossler_published esn, 20 % noise
    settings: {data: rossler_published, model: esn, data.train_noise: 0.2, data.test_noise: 0.2}
    figures:
      - {label: AUC-PR, key: test/auc_pr, baseline: baseline/*/auc_pr, better: higher, at_least: 0.98}
