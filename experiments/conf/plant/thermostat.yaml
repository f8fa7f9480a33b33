# A room whose heater is controlled from its temperature sensor.
#
# Its own controller is proportional; controller=relay switches it on and off. All values are this example's own.
time: continuous
period: 10
horizon: 4000
states: {T: °C}
inputs: {heater: {range: [0, 1]}}
parameters:
  loss: 0.001   # 1/s
  outside: 10   # °C
  heat: 0.02    # °C/s
dynamics: {T: -loss*(T - outside) + heat*heater}
control: {setpoint: 20, kp: 0.5, offset: 0.5}
x0: {T: [19, 21]}
noise: 0.1
process_noise: 0.0005
safe: 16 <= T <= 24
