# Three cars in a line with air drag. They need a controller, such as controller=lqg, to keep their gaps.
#
# Car 0 leads, and gap1 lies between it and car 1. All values are this example's own.
time: continuous
period: 0.1
horizon: 80
states: {v0: m/s, gap1: m, v1: m/s, gap2: m, v2: m/s}
inputs:
  a0: {unit: m/s², range: [-5, 2.5]}
  a1: {unit: m/s², range: [-5, 2.5]}
  a2: {unit: m/s², range: [-5, 2.5]}
parameters: {drag: 0.0004}  # 1/m
dynamics:
  v0: a0 - drag*v0^2
  gap1: v0 - v1
  v1: a1 - drag*v1^2
  gap2: v1 - v2
  v2: a2 - drag*v2^2
x0: {v0: 20, gap1: 10, v1: 20, gap2: 10, v2: 20}
noise_covariance: {v0: 0.0025, gap1: 0.01, v1: 0.0025, gap2: 0.01, v2: 0.0025}
process_noise_covariance: {v0: 0.001, v1: 0.001, v2: 0.001}
safe: [gap1 >= 2, gap2 >= 2]
