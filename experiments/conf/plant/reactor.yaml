# A stirred tank with a reaction that gives off heat, and a PI loop on its cooling jacket.
#
# The rate follows Arrhenius' law. It rests at 0.5 mol/L and 350 K. All values are this example's own.
time: continuous
period: 2
horizon: 1200
states: {conc: mol/L, T: K}
inputs: {coolant: {unit: K, range: [290, 380]}}
parameters:
  flow: 0.01        # the share of the volume that is replaced, 1/s
  feed: 1           # mol/L
  T_feed: 320       # K
  k: 0.01           # the rate constant at 350 K, 1/s
  activation: 8000  # activation energy over the gas constant, K
  heat: 120         # K per mol/L that reacts
  cooling: 0.02     # 1/s
dynamics:
  conc: flow*(feed - conc) - k*exp(activation*(1/350 - 1/T))*conc
  T: flow*(T_feed - T) + heat*k*exp(activation*(1/350 - 1/T))*conc + cooling*(coolant - T)
control: {setpoint: {T: 350}, kp: {coolant: {T: 4}}, ki: {coolant: {T: 0.05}}, offset: 335}
x0: {conc: 0.5, T: 350}
noise_covariance: {conc: 1e-4, T: 0.04}
process_noise_covariance: {conc: 1e-7, T: 1e-3}
safe: T <= 355
