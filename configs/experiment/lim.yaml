# Warnings of rare transitions, after Lim, Giorgini, Moon and Wettlaufer.
command: reproduce
settings: {papers: lim}
order: 4
title: "Lim, Giorgini, Moon and Wettlaufer: rare transitions"
shared:
  command: transition
  file: transition.json
  seeds: 3
  seeded: [seed]
  quick: null
cases:
  - label: bistable_published from row 3690
    settings: {data: bistable_published, origin: 3690}
    naive: {method: direct}
    figures:
      - {label: probability, key: probability, baseline: probability, at_least: 0.5}
      - {label: median row (true 3852), key: crossing_median, baseline: crossing_median, at_least: 3802, at_most: 3902}
  - label: tristable_published from row 9400
    settings: {data: tristable_published, origin: 9400}
    naive: {method: direct}
    figures:
      - {label: probability, key: probability, baseline: probability, at_least: 0.5}
      - {label: median row (true 9616), key: crossing_median, baseline: crossing_median, at_least: 9566, at_most: 9666}
  - label: tristable96_published from row 8233
    settings: {data: tristable96_published, origin: 8233}
    naive: {method: direct}
    figures:
      - {label: probability, key: probability, baseline: probability, at_least: 0.5}
      - {label: median row (true 8239), key: crossing_median, baseline: crossing_median, at_least: 8189, at_most: 8289}
  - label: bistable, 40 transitions
    settings: {data: bistable, evaluate: true}
    quick: {events: 8, leads: [10, 50, 150, 300], history: 2000, fits: 1, members: 2, model.units: 200,
            rule: quintic, noise: 0.001}
    figures:
      - {label: Brier at lead 50, key: forcing/brier@50, baseline: baseline/brier@50}
      - {label: Brier at lead 150, key: forcing/brier@150, baseline: baseline/brier@150}
      - {label: Brier at lead 300, key: forcing/brier@300, baseline: baseline/brier@300}
      - {label: longest lead, key: longest_lead, paper: 162, at_least: 150}
  - label: tristable, 40 transitions
    settings: {data: tristable, evaluate: true}
    figures:
      - {label: Brier at lead 50, key: forcing/brier@50, baseline: baseline/brier@50}
      - {label: Brier at lead 200, key: forcing/brier@200, baseline: baseline/brier@200}
      - {label: Brier at lead 300, key: forcing/brier@300, baseline: baseline/brier@300}
      - {label: longest lead, key: longest_lead, paper: 216, at_least: 200}
  - label: tristable96, 40 transitions
    settings: {data: tristable96, evaluate: true, leads: [5, 10, 25, 50, 100]}
    figures:
      - {label: Brier at lead 5, key: forcing/brier@5, baseline: baseline/brier@5}
      - {label: Brier at lead 10, key: forcing/brier@10, baseline: baseline/brier@10}
      - {label: Brier at lead 25, key: forcing/brier@25, baseline: baseline/brier@25}
      - {label: longest lead, key: longest_lead, paper: 6}
