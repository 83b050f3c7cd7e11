# Baseline: the value one season ago.
# The keys are described in docs/models.md.
name: seasonal
season: auto
transform: auto
nonnegative: auto
