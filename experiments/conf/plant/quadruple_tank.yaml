# Four coupled tanks, linearised where they have an unstable zero, under two PI loops.
#
# K. H. Johansson, "The quadruple-tank process", IEEE Transactions on Control Systems Technology, 2000.
# Signals are deviations from the levels (12.6, 13.0, 4.8, 4.9) cm and the pump voltages (3.15, 3.15) V.
# The PI gains, the sample period, the noise, the pumps' range and the safety limit are this example's.
# Far beyond that limit the linear model no longer describes real tanks.
time: continuous
period: 2
horizon: 900
states: {h1: cm, h2: cm, h3: cm, h4: cm}
inputs:
  v1: {unit: V, range: [-3.15, 3.15]}
  v2: {unit: V, range: [-3.15, 3.15]}
sensors:
  y1: {unit: V, reads: kc*h1}
  y2: {unit: V, reads: kc*h2}
parameters:
  A1: 28        # cross-sections, cm²
  A2: 32
  A3: 28
  A4: 32
  T1: 63        # time constants, s
  T2: 91
  T3: 39
  T4: 56
  k1: 3.14      # pumps, cm³/(V s)
  k2: 3.29
  gamma1: 0.43  # valves; there is an unstable zero while their sum is below 1
  gamma2: 0.34
  kc: 0.5       # sensors, V/cm
dynamics:
  h1: -h1/T1 + A3/(A1*T3)*h3 + gamma1*k1/A1*v1
  h2: -h2/T2 + A4/(A2*T4)*h4 + gamma2*k2/A2*v2
  h3: -h3/T3 + (1 - gamma2)*k2/A3*v2
  h4: -h4/T4 + (1 - gamma1)*k1/A4*v1
control:
  kp: {v1: {y1: 1.5}, v2: {y2: -0.12}}
  ki: {v1: {y1: 1.5/110}, v2: {y2: -0.12/220}}
noise: 0.02
process_noise: 0.001
safe: [-4 <= h1 <= 4, -4 <= h2 <= 4, -4 <= h3 <= 4, -4 <= h4 <= 4]
