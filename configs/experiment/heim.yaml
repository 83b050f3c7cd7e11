# Anomalies in series and fields, after Heim.
command: reproduce
settings: {papers: heim}
order: 5
title: "Heim: anomalies"
shared:
  command: detect
  file: metrics.json
  seeds: 3
  seeded: [seed]
  quick: null
cases:
  - label: mackey_glass, δ = 0.05
    settings: {data: mackey_glass, data.anomaly: 0.05}
    seeded: [seed, data.seed]
    quick: {model.units: 300}
    figures:
      - {label: share of 22 found, key: detect/recall, baseline: moving_mean/recall, paper: 1.0, at_least: 1.0}
      - {label: false alarms, key: detect/false_alarms, baseline: moving_mean/false_alarms, paper: 0.0, at_most: 0.0}
  - label: mackey_glass, δ = 0.03
    settings: {data: mackey_glass, data.anomaly: 0.03}
    seeded: [seed, data.seed]
    figures:
      - {label: share of 22 found, key: detect/recall, baseline: moving_mean/recall, at_least: 0.95}
      - {label: false alarms, key: detect/false_alarms, baseline: moving_mean/false_alarms, paper: 1.0, at_most: 1.0}
  - label: mackey_glass, clean
    settings: {data: mackey_glass}
    seeded: [seed, data.seed]
    figures:
      - {label: alarms, key: detect/events, baseline: moving_mean/events, at_most: 1.0}
  - label: ngrip
    settings: {data: ngrip}
    figures:
      - {label: onsets found of 21, key: detect/found, baseline: moving_mean/found, at_least: 18.0}
      - {label: other alarms, key: detect/false_alarms, baseline: moving_mean/false_alarms, at_most: 10.0}
  - label: wave_field
    settings: {data: wave_field}
    quick: {data.length: 390, data.size: 20, normal: 200, model.units: 50}
    figures:
      - {label: overlap with the region, key: detect/iou, baseline: moving_mean/iou, at_least: 0.6}
  - label: kuroshio, 10,000 units
    settings: {data: kuroshio, model.units: 10000}
    naive: {model: linear}
    figures:
      - {label: RMSE at 1 frame, key: detect/rmse_step, baseline: detect/rmse_step}
      - {label: RMSE at 5 frames, key: detect/rmse_horizon, baseline: detect/rmse_horizon}
  - label: kuroshio, a patch raised by 80
    settings: {data: kuroshio, data.shift: 80}
    figures:
      - {label: delay in frames, key: detect/delay, baseline: moving_mean/delay}
      - {label: overlap at the onset, key: detect/iou_onset, baseline: moving_mean/iou_onset}
