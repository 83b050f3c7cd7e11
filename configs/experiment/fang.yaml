# The futures of stochastic systems, after Fang, Lu, Gao and Duan.
command: reproduce
settings: {papers: fang}
order: 3
title: "Fang, Lu, Gao and Duan: stochastic systems"
shared:
  command: train
  file: metrics.json
  seeds: 3
  seeded: [seed]
  quick: null
cases:
  - label: ou
    settings: {model: rcnf, data: ou}
    quick: {data.paths: 50, model.units: 50, trainer.max_epochs: 3}
    figures:
      - {label: W₂, key: test/w2, baseline: &w2 [test/w2_no_flow, test/w2_persistence]}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 1.5}
  - label: double_well
    settings: {model: rcnf, data: double_well}
    naive: {model: linear}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 1.5}
      - {label: rate up / truth, key: test/rate_up, over: test/rate_up_true, baseline: test/rate_up,
         paper: 0.986, at_least: 0.9, at_most: 1.1}
      - {label: rate down / truth, key: test/rate_down, over: test/rate_down_true, baseline: test/rate_down,
         paper: 1.034, at_least: 0.9, at_most: 1.1}
  - label: linear_delay
    settings: {model: rcnf, data: linear_delay}
    quick: {data.paths: 50, model.units: 50, trainer.max_epochs: 3}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 1.5}
  - label: enso_delay
    settings: {model: rcnf, data: enso_delay}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 1.5}
  - label: van_der_pol
    settings: {model: rcnf, data: van_der_pol}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 2.0}
  - label: mixed_mode
    settings: {model: rcnf, data: mixed_mode}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 2.0}
  - label: stochastic_lorenz
    settings: {model: rcnf, data: stochastic_lorenz}
    figures:
      - {label: W₂, key: test/w2, baseline: *w2}
      - {label: W₂ / floor, key: test/w2, over: test/w2_floor, baseline: *w2, at_most: 2.0}
      - {label: exponent / truth, key: test/lyapunov, over: test/lyapunov_true, baseline: test/lyapunov_no_flow,
         paper: 1.002, at_least: 0.95, at_most: 1.05}
