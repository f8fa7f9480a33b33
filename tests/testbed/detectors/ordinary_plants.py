"""Plants as a user would write them, as the keys of `AffinePlant`. The numbers are these tests' own."""

from pathlib import Path

import yaml

from plants import AffinePlant

_ROOM = """
time: continuous
period: 10
states: {T: °C}
x0: {T: [19, 21]}
noise: 0.1
process_noise: 0.0005
modes:
  heat: {dynamics: {T: -0.001*(T - 10) + 0.02}}
  cool: {dynamics: {T: -0.001*(T - 10)}}
"""

_PLANTS = {
    "tank": """
        time: continuous
        period: 1
        states: {level: m}
        inputs: {pump: {unit: V, range: [0, 10]}}
        dynamics: {level: -0.05*level + 0.02*pump}
        control: {setpoint: 2, kp: 20, ki: 0.3, offset: 5}
        noise: 0.02
        process_noise: 0.002
    """,
    "leaking tank, discrete": """
        time: discrete
        period: 1
        states: {level: m}
        inputs: {pump: {unit: V, range: [0, 10]}}
        parameters: {leak: [0.045, 0.055]}
        dynamics: {level: level - leak*level + 0.02*pump}
        control: {setpoint: 2, kp: 4, ki: 0.3, offset: 5}
        x0: 2
        noise: 0.02
    """,
    "two tanks": """
        time: continuous
        period: 2
        states: {upper: m, lower: m}
        inputs: {pump: {unit: m³/s, range: [0, 2e-4]}}
        sensors: {level: {unit: mm, reads: 1000*lower}}
        parameters: {k: [0.019, 0.021]}
        dynamics: {upper: -k*upper + 100*pump, lower: k*upper - 0.02*lower}
        control: {setpoint: 500, kp: 1e-6, ki: 1e-8}
        x0: {upper: [0.1, 0.3], lower: 0.2}
        noise: 5
        process_noise: 1e-4
    """,
    "DC motor": """
        time: continuous
        period: 0.01
        states: {speed: rad/s, current: A}
        inputs: {voltage: {unit: V, range: [-24, 24]}}
        sensors: {tacho: {unit: rpm, reads: 9.549*speed}}
        parameters: {R: [0.95, 1.05]}
        dynamics: {speed: 50*current - 0.5*speed, current: (voltage - R*current - 0.05*speed)/0.002}
        control: {setpoint: 1000, kp: 0.02, ki: 0.1}
        noise: 10
        process_noise: [1, 1]
    """,
    "servo": """
        time: continuous
        period: 0.005
        states: {angle: rad, speed: rad/s, current: A}
        inputs: {voltage: {unit: V, range: [-12, 12]}}
        sensors: [angle]
        dynamics: {angle: speed, speed: 50*current - 0.5*speed, current: 500*(voltage - current - 0.05*speed)}
        control: {setpoint: 3, kp: 5}
        x0: {speed: [-5, 5]}
        noise: 0.002
        process_noise: {speed: 1}
    """,
    "mass, spring and damper": """
        time: continuous
        period: 0.05
        states: {x: m, v: m/s}
        inputs: {force: {unit: N, range: [-5, 5]}}
        sensors: [x]
        parameters: {k: [3.6, 4.4], c: [0.3, 0.5]}
        dynamics: {x: v, v: force - k*x - c*v}
        control: {setpoint: 0.5, kp: 1, ki: 0.5}
        x0: {x: [0.9, 1.1]}
        noise: 0.01
        process_noise: {v: 0.05}
    """,
    "double integrator": """
        time: continuous
        period: 0.1
        states: {x: m, v: m/s}
        inputs: {a: {range: [-1, 1]}}
        dynamics: {x: v, v: a}
        control: {setpoint: [5, 0], kp: [[1, 2]]}
        noise: 0.01
        process_noise: {v: 0.05}
    """,
    "cart, discrete": """
        time: discrete
        period: 0.1
        states: [x, v]
        inputs: {a: {range: [-1, 1]}}
        sensors: [x]
        dynamics: {x: x + 0.1*v + 0.005*a, v: v + 0.1*a}
        control: {setpoint: 1, kp: 0.2}
        x0: {v: [-1, 1]}
        noise: 0.01
        process_noise: {v: 0.005}
    """,
    "inverted pendulum": """
        time: continuous
        period: 0.02
        states: {angle: rad, rate: rad/s}
        inputs: {torque: {range: [-10, 10]}}
        sensors: [angle]
        parameters: {g: [9.5, 10.1]}
        dynamics: {angle: rate, rate: g*angle - 1.5*rate + torque}
        control: {kp: 25}
        x0: {angle: [-0.1, 0.1], rate: [-0.2, 0.2]}
        noise: 0.002
        process_noise: {rate: 0.05}
    """,
    "unstable reactor": """
        time: continuous
        period: 0.1
        states: [heat, jacket]
        inputs: {valve: {range: [-20, 20]}}
        sensors: {mixed: {reads: heat + 0.2*jacket}}
        dynamics: {heat: 0.5*heat + jacket, jacket: 5*(valve - jacket)}
        control: {kp: 2}
        x0: {heat: [-1, 1]}
        noise: 0.02
        process_noise: 0.01
    """,
    "thermal chain": """
        time: continuous
        period: 30
        states: {core: K, wall: K, skin: K}
        inputs: {power: {unit: W, range: [0, 2000]}}
        sensors: [skin]
        parameters: {h: [0.0018, 0.0022], k: [0.0038, 0.0042]}
        dynamics:
          core: 5e-5*power - k*(core - wall)
          wall: k*(core - wall) - 0.004*(wall - skin)
          skin: 0.004*(wall - skin) - h*(skin - 293)
        control: {setpoint: 310, kp: 100, ki: 0.05}
        x0: {core: [292, 294], wall: [292, 294], skin: 293}
        noise: 0.1
        process_noise: 1e-4
    """,
    "oscillator": """
        time: continuous
        period: 1e-6
        states: {charge: C, current: A}
        sensors: {voltage: {unit: V, reads: 1e8*charge}}
        dynamics: {charge: current, current: -1e11*charge}
        x0: {charge: [4e-8, 5e-8], current: [-1e-3, 1e-3]}
        noise: 0.05
        process_noise: {current: 10}
    """,
    "two masses": """
        time: continuous
        period: 0.2
        states: [x1, v1, x2, v2]
        sensors: [x1]
        dynamics: {x1: v1, v1: 4*(x2 - x1) - 2*x1, x2: v2, v2: 4*(x1 - x2) - 0.1*v2}
        x0: {x2: [0.5, 1]}
        noise: 0.001
        process_noise: {v2: 0.001}
    """,
    "thermostat without events": _ROOM
    + """transitions:
  - {from: heat, to: cool, guard: T >= 22, observable: false}
  - {from: cool, to: heat, guard: T <= 18, observable: false}
    """,
    "thermostat that chatters": _ROOM
    + """transitions:
  - {from: heat, to: cool, guard: T >= 20.02}
  - {from: cool, to: heat, guard: T <= 19.98}
    """,
    "oven, discrete": """
        time: discrete
        period: 1
        states: [air, coil]
        sensors: [air]
        modes:
          heat: {dynamics: {air: 0.95*air + 0.04*coil, coil: 0.7*coil + 12}}
          cool: {dynamics: {air: 0.96*air + 0.04*coil, coil: 0.6*coil}}
        transitions:
          - {from: heat, to: cool, guard: air >= 22}
          - {from: cool, to: heat, guard: air <= 18}
        x0: {air: [18.5, 19.5], coil: [18, 22]}
        noise: 0.1
        process_noise: [0.02, 0.1]
    """,
    "tank with a relief valve": """
        time: continuous
        period: 0.5
        states: {p: Pa}
        inputs: {feed: {range: [0, 1]}}
        parameters: {vent: [0.09, 0.11]}
        modes:
          shut: {dynamics: {p: 2e4*feed - 0.01*(p - 1e5)}}
          open: {dynamics: {p: 2e4*feed - vent*(p - 1e5)}}
        transitions:
          - {from: shut, to: open, guard: p >= 4e5}
          - {from: open, to: shut, guard: p <= 3.5e5}
        control: {setpoint: 5e5, kp: 1e-5}
        x0: 3e5
        noise: 2000
        process_noise: 200
    """,
    "bouncing ball": """
        time: continuous
        period: 0.02
        states: {h: m, v: m/s}
        sensors: [h]
        modes: {flight: {dynamics: {h: v, v: -9.81}}}
        transitions: [{from: flight, to: flight, guard: h <= 0 and v <= 0, reset: {v: -0.9*v}}]
        x0: {h: [1.9, 2.1]}
        noise: 0.01
        process_noise: {v: 0.05}
    """,
    "batch tank, discrete": """
        time: discrete
        period: 1
        states: [level, inflow]
        sensors: [level]
        modes: {fill: {dynamics: {level: level + inflow, inflow: 0.8*inflow + 0.02}}}
        transitions: [{from: fill, to: fill, guard: level >= 3, reset: {level: 0.1*level, inflow: 2*inflow}}]
        noise: 0.02
        process_noise: 0.002
    """,
}
_FILES = {"thermostat": "thermostat.yaml", "quadruple tank": "quadruple_tank.yaml"}

ORDINARY = [*_PLANTS, *_FILES]


def ordinary(name, **keys):
    if name in _FILES:
        return AffinePlant.read(Path(__file__).parents[3] / "examples/models" / _FILES[name], **keys)
    return AffinePlant(**yaml.safe_load(_PLANTS[name]) | keys)
