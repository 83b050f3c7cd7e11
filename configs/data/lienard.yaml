# Liénard oscillator with intermittent extremes: one row for each maximum of its velocity.
name: lienard
length: 50000
seed: 0
omega: 0.6423
