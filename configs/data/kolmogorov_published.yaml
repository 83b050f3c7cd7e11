# The authors' Kolmogorov flow: bursts of dissipation from one Fourier mode (download).
name: kolmogorov_published
