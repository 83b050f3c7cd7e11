# Baseline: the last value.
# The keys are described in docs/models.md.
name: persistence
transform: auto
nonnegative: auto

search:
  transform: [none, sqrt]  # it shapes the intervals and probabilities alone
