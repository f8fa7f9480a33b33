# A room whose heater switches on its true temperature. For one that a sensor attack misleads, see plant=thermostat.
time: continuous
period: 10
horizon: 3000
states: {T: °C}
parameters:
  a: 0.001      # heat loss, 1/s
  outside: 10   # °C
  heat: 0.02    # °C/s
modes:
  on:
    dynamics: {T: -a*(T - outside) + heat}
    invariant: 18 <= T <= 22
  off:
    dynamics: {T: -a*(T - outside)}
    invariant: 18 <= T <= 22
transitions:
  - {from: on, to: off, guard: T >= 22, event: off}
  - {from: off, to: on, guard: T <= 18, event: on}
x0: {T: [19, 21]}
noise: 0.1
process_noise: 0.0005
safe: 16 <= T <= 24
