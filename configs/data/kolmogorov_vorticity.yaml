# Kolmogorov flow: bursts of dissipation from the vorticity at nine points, 5 steps ahead.
name: kolmogorov_vorticity
length: 25000
seed: 0
paths: 8
resolution: 48
reynolds: 40
