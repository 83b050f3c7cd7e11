# Kolmogorov flow: bursts of dissipation from one Fourier mode, 5 steps ahead.
name: kolmogorov_fourier
length: 25000
seed: 0
paths: 8
resolution: 48
reynolds: 40
