# Baseline: the value one season ago.
# The keys are described in docs/models.md.
name: seasonal
season: auto
transform: auto
nonnegative: auto

search:
  season: {low: 1, high: 60}
