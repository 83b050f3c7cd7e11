# Lorenz-63: three variables, for forecasts in closed loop.
name: lorenz
length: 15000
seed: 0
step: 0.02
rho: 28.0
