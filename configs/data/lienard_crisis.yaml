# Liénard oscillator whose extremes come from an interior crisis: `lienard` at ω = 0.7315.
name: lienard_crisis
length: 50000
seed: 0
