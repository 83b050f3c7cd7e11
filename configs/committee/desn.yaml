# A deep ESN as a member of `zoo transition`: a slow, smooth reservoir that stays accurate in a long closed loop.
units: 270
layers: 3
degree: 5
spectral_radius: 0.85
input_scale: 1.0
leak: 0.5
bias_scale: 1.0
washout: 200
precision: 32
lags: 16
increments: true
select: one_step
