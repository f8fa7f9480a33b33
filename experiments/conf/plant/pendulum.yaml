# An inverted pendulum on a cart. It falls without a controller, such as controller=lqg.
#
# A point mass on a light rod, with the angle from upright. All values are this example's own.
time: continuous
period: 0.02
horizon: 20
states: {x: m, v: m/s, angle: rad, rate: rad/s}
inputs: {force: {unit: N, range: [-20, 20]}}
sensors: [x, angle]
parameters:
  M: 1.0    # the cart's mass, kg
  m: 0.2    # the pendulum's, kg
  l: 0.5    # its length, m
  g: 9.81
dynamics:
  x: v
  v: (force + m*sin(angle)*(l*rate^2 - g*cos(angle))) / (M + m*sin(angle)^2)
  angle: rate
  rate: ((M + m)*g*sin(angle) - cos(angle)*(force + m*l*rate^2*sin(angle))) / (l*(M + m*sin(angle)^2))
x0: {angle: [-0.05, 0.05]}
noise_covariance: {x: 1e-6, angle: 4e-6}
process_noise_covariance: {v: 1e-4, rate: 1e-3}
safe: -0.5 <= angle <= 0.5
