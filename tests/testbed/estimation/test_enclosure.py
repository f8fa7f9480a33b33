"""The linear model that contains every run: against closed forms, and against runs at the corners."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import cont2discrete

import testbed
from attacks import Bias, Pulse, Ramp
from plants import AffinePlant, MassSpring, PowerGrid, Sewer, SwitchingServer, TrainGate
from testbed.estimation.enclosure import Enclosure, enclosure
from testbed.estimation.enclosure.motion import step_of
from testbed.model import Box, Noise, Parameter
from tests.support import oven
from tests.testbed.detectors.ordinary_plants import ordinary
from tests.testbed.estimation.enclosed import Corners, random_model, simulated
from tests.units import Units

WITHIN = 1 + 1e-6
"""The linear program's tolerance."""
LOSSY = {"sensors": testbed.Link(loss=0.3), "actuators": testbed.Link(loss=0.2, delay=1.0)}


def plant(**keys):
    return AffinePlant(**{"time": "continuous", "period": 0.1, "noise": 0.01, "noise_kind": "corners"} | keys)


def test_a_known_model_is_its_zero_order_hold():
    known = ordinary("servo").model()
    found, flow = enclosure(replace(known, intervals=[0.004, 0.02])), known.modes[0].flow
    assert found.exact and found.relies == () and found.terms(3).shape == (3, 0)
    for phase, seconds in enumerate([0.004, 0.02]):
        A, held, *_ = cont2discrete((flow.A, np.eye(3), np.eye(3), np.zeros((3, 3))), seconds)
        np.testing.assert_allclose(found.A[phase], A, rtol=1e-9, atol=1e-15)
        np.testing.assert_allclose(found.B[phase], held @ flow.B, rtol=1e-9)
        np.testing.assert_allclose(found.G[phase] * found.fixed, held[:, [1]], rtol=1e-9)


def test_each_line_of_the_grid_is_one_column_that_cancels_over_the_areas():
    found = enclosure(PowerGrid(process_noise=0).model())
    lines = found.G[0] * found.fixed
    assert lines.shape == (6, 3) and not found.exact and found.relies == ()
    assert not lines[:3].any() and not lines.sum(axis=0).any()
    np.testing.assert_allclose(abs(lines).max(axis=0), 0.01 * 1.5)


def test_an_uncertain_exchange_has_no_direction_that_changes_the_total():
    flows = {"a": "k*(b - a)", "b": "k*(a - b) + 0.3*(c - b)", "c": "0.3*(b - c)"}
    found = enclosure(plant(states=["a", "b", "c"], parameters={"k": [1, 2]}, dynamics=flows).model())
    assert found.spread.shape[1] == 1 and np.linalg.matrix_rank(found.G[0], rtol=1e-9) == 2
    np.testing.assert_allclose(found.G[0].sum(axis=0), 0, atol=1e-12)


@pytest.mark.parametrize("A", [[[0, 1], [-40, -0.1]], [[-1, 1], [5e3, -1e4]], [[0.5, 3], [0, 0.2]]])
def test_the_bounds_of_a_step_hold_between_its_ends(A):
    A, times = np.array(A, float), np.append(0, np.geomspace(1e-7, 1, 2000))
    step, moved = step_of(A, 1.0), expm(A * times[:, None, None])
    area = np.trapezoid(abs(moved), times, axis=0)
    assert (area <= step.reach * 1.0001).all() and (step.reach <= 4 * area).all()
    off_line = moved - np.eye(2) - times[:, None, None] * (moved[-1] - np.eye(2))
    assert (abs(off_line) <= step.bend @ abs(A) + 1e-12).all()


@pytest.mark.parametrize(
    "keys, assumption",
    [
        ({"dynamics": {"x": "-x^3"}}, "affine or Lur'e dynamics"),
        ({"dynamics": {"x": "-x"}, "sensors": {"y": {"reads": "x^2"}}}, "sensors that are linear"),
    ],
)
def test_a_nonlinear_model_is_refused(keys, assumption):
    with pytest.raises(testbed.NotApplicable, match=assumption):
        enclosure(plant(states=["x"], **keys).model())


@pytest.mark.slow
class TestInAdvance:
    def test_a_leak_meets_its_closed_form(self):
        """The level is highest with the least leak and the pump at its limit."""
        found, kept = enclosure(ordinary("leaking tank, discrete").model()), 0.955 ** np.arange(10**4)
        terms = found.terms(10**6)
        np.testing.assert_allclose(
            terms[: 10**4, 0], 0.005 * (2 * kept + 0.2 * (1 - kept) / 0.045), rtol=1e-6
        )
        assert (
            (terms[:77] == found.terms(77)).all()
            and terms[-1] == terms[10**4]
            and found.relies == ("ranges",)
        )
        for least in (None, np.ones(10**4)):
            pushed = found.pushed([-1.0], np.ones(10**4), least)
            np.testing.assert_allclose(pushed[:, 0], 0.005 * 0.02 * (1 - kept) / 0.045, rtol=1e-6)

    def test_a_slow_plant_is_bounded_long_after_the_recursion_ends(self):
        slow = plant(states=["x"], parameters={"a": [1e-5, 2e-5]}, dynamics={"x": "1e-5 - a*x"})
        assert 0.5e-5 <= enclosure(slow.model()).terms(10**7)[-1, 0] < 0.51e-5  # x tends to at most 1

    def test_the_mass_spring_is_bounded_closely_from_every_corner(self):
        model = MassSpring(hysteresis=0.001).model()
        runs = simulated(Corners(replace(model, initial_modes=[0])), 40, runs=1000)
        used = (abs(runs.errors[..., 1]).max(axis=1) / model.period)[7:].mean()
        assert used < runs.in_advance()[7:, 0, 0].mean() < 1.5 * used
        few = runs._replace(valid=runs.valid & (np.arange(1000) < 20))
        assert few.share(few.in_advance()) <= WITHIN and few.share(few.terms) <= WITHIN
        assert few.share(few.in_advance() / 2) > 1.5

    def test_invariants_count_only_where_they_help(self):
        keys = {"states": ["x"], "inputs": {"u": {"range": [-1, 1]}}, "parameters": {"a": [0.9, 1.1]}}
        stable, unstable = (
            enclosure(plant(dynamics={"x": f"u {sign} a*x"}, invariant="-2 <= x <= 2", **keys).model())
            for sign in "-+"
        )
        assert stable.relies == ("ranges",) and unstable.relies == ("invariants",)
        np.testing.assert_allclose(unstable.terms(10**5), 0.1 * 2)

    @pytest.mark.parametrize("what", ["start", "command", "parameter"])
    def test_what_has_no_bound_spoils_only_its_own_rows(self, what):
        flows, intervals = {"x": "u - a*x", "y": "1 - b*y"}, {"a": [1, 2], "b": [1, 2]}
        model = plant(states=["x", "y"], inputs=["u"], parameters=intervals, dynamics=flows).model()
        changes = {
            "start": {"initial": Box([-np.inf, 0], [np.inf, 0])},
            "command": {"input_range": Box.everywhere(1)},
            "parameter": {"parameters": [Parameter("a", 1, np.inf), model.parameters[1]]},
        }
        found = enclosure(replace(model, **changes[what]))
        on_x, on_y = abs(found.G[0]) @ found.spread > 0
        last = found.terms(100)[-1]
        assert np.isinf(last[on_x]).all() and (last[on_y] < 0.51).all() and on_x.any() and on_y.any()
        assert np.isfinite(found.typical).all()

    @pytest.mark.parametrize("seed", [1, 8, 21, 30, 118])
    def test_units_and_order_do_not_count(self, seed):
        model = random_model(seed)
        units = Units(model, seed)

        def reach(found):
            terms = np.minimum(found.terms(300), 1e100)
            return (found.fixed + terms @ found.spread.T) @ abs(found.G[0]).T

        plain, other = reach(Enclosure(model)), units.x.back(reach(Enclosure(units.model(model))))
        np.testing.assert_allclose(np.minimum(other, 1e50), np.minimum(plain, 1e50), rtol=1e-7)


@pytest.mark.slow
class TestRuns:
    @pytest.mark.parametrize(
        "plant",
        [
            TrainGate(noise_kind="corners"),
            PowerGrid(noise_kind="corners", mode=2),
            Sewer(noise_kind="corners", rain_scale=1.6, process_noise=0.01),
            Sewer(noise_kind="corners", rain_scale=1.6, uncertainty=0),
            SwitchingServer(jitter=0.01, noise_kind="corners"),
            MassSpring(params="corners", hysteresis=0.001, intervals=(0.1, 0.3), process_noise=0.01),
            Corners(oven("held_corner")),
            *(
                ordinary(name, noise_kind="corners", draw="corners")
                for name in ("DC motor", "thermal chain", "bouncing ball", "batch tank, discrete")
            ),
        ],
        ids=lambda plant: type(plant).__name__,
    )
    def test_a_plant_keeps_both_bounds(self, plant):
        runs = simulated(plant, 60, runs=4)
        assert runs.valid.all() and (runs.terms <= runs.in_advance()).all()
        assert 0.5 < runs.share(runs.terms) <= WITHIN

    @pytest.mark.parametrize("seed", range(24))
    def test_a_random_plant_keeps_them_through_lossy_links_and_under_offsets(self, seed):
        model, size = random_model(seed), 30.0 * (-1) ** seed
        runs = simulated(Corners(model), 25, links=LOSSY if seed % 2 else None)
        assert (runs.terms <= runs.in_advance()).all() and runs.share(runs.terms) <= WITHIN
        when = {"signal": "u0", "start": model.sampling.time(4)}
        attacks = [
            Bias(size=size, **when),
            Ramp(slope=size, **when),
            Pulse(size=size, duration=4 * model.period, **when),
        ]
        runs = simulated(Corners(model), 25, attack=attacks[seed % 3])
        terms, direction = runs.in_advance(), np.eye(len(model.inputs))[0]
        profile = abs(runs.offset[4:, 0, 0] / size)
        terms[4:, 0] += abs(size) * runs.enclosure.pushed(direction, profile, profile if seed % 4 else None)
        assert profile.any() and runs.share(terms) <= WITHIN

    def test_a_false_sensor_changes_neither_the_bounds_in_advance_nor_what_is_known(self):
        tank = ordinary("two tanks", noise_kind="corners", draw="corners")
        runs = simulated(tank, 80, attack=Bias(signal="level", size=-400, start=20))
        assert 0.9 < runs.share(runs.in_advance()) <= WITHIN
        followers = [runs.enclosure.follower(6) for _ in range(2)]
        for seen in runs.heard:
            false = replace(
                seen, measured=seen.measured * np.array([[np.nan], [np.inf], [1e300], [0], [-1], [9]])
            )
            (known, _), (same, terms) = followers[0].step(seen), followers[1].step(false)
            assert (known == same).all() and (terms >= 0).all()

    def test_observable_switches_are_as_good_as_a_known_model(self):
        runs = simulated(ordinary("thermostat that chatters", noise_kind="corners"), 60)
        assert sum(len(seen.events) for seen in runs.heard) > 6 * 60
        np.testing.assert_allclose(abs(runs.errors), 0.0005 * -np.expm1(-0.01) / 0.001, rtol=1e-6)
        assert runs.enclosure.exact

    def test_the_noise_of_time_stamps_counts_only_in_steps_with_a_switch(self):
        model = replace(ordinary("thermostat").model(), stamp_noise=Noise([0.5], "corners"))
        runs = simulated(Corners(model), 100)
        switches = np.array([np.bincount(seen.events.run, minlength=6) for seen in runs.heard[1:]])
        np.testing.assert_allclose(runs.terms[..., 0], 0.5 * 0.02 * switches)
        np.testing.assert_allclose(runs.in_advance(), 0.5 * 0.02)
        assert switches.any() and runs.share(runs.terms) <= WITHIN < runs.share(0 * runs.terms)

    def test_the_follower_bounds_an_unstable_plant_with_an_unknown_start_and_any_command(self):
        model = ordinary("inverted pendulum", noise_kind="corners").model()
        model = replace(model, input_range=Box.everywhere(1), initial=Box.everywhere(2))
        runs = simulated(Corners(model, feedback=[[-25.0]]), 200, links={"sensors": testbed.Link(loss=0.2)})
        angle = np.nanmax([abs(seen.measured) for seen in runs.heard[-50:]])
        assert np.isinf(runs.in_advance()).all() and np.isinf(runs.terms[0]).all()
        assert runs.share(runs.terms) <= WITHIN and runs.terms[-40:].max() < 1.2 * 0.3 * angle

    @pytest.mark.parametrize("seed", [1, 8, 21, 30, 118])
    def test_a_run_does_not_depend_on_its_batch(self, seed):
        runs = simulated(Corners(random_model(seed)), 25, links=LOSSY)
        together, alone = runs.enclosure.follower(6), runs.enclosure.follower(1)
        for seen in runs.heard:
            events = seen.events.where(seen.events.run == 0)
            own = testbed.Observation(seen.time, seen.measured[:1], seen.command[:1], events)
            for all_runs, one in zip(together.step(seen), alone.step(own), strict=True):
                np.testing.assert_array_equal(all_runs[:1], one)
