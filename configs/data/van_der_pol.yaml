# Van der Pol oscillator: many noisy relaxation oscillations.
name: van_der_pol
paths: 1000
length: 4000
seed: 0
noise: 0.1
