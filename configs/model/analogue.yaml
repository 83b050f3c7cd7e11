# Baseline: what followed the nearest past stretch.
# The keys are described in docs/models.md.
name: analogue
window: auto
transform: auto
nonnegative: auto

search:
  window: {low: 1, high: 64, log: true}
