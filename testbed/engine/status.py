"""What truly happens to each run: when it is unsafe, leaves its model, diverges or ends."""

from collections.abc import Collection, Mapping

import numpy as np

from testbed.engine.contracts import Assumption, Simulation
from testbed.engine.divergence import largest
from testbed.engine.simulators.regions import Regions, keep_inside
from testbed.engine.simulators.taylor import BAND
from testbed.jit import Bools, Extent, Floats, Ints, extent, kernel
from testbed.model import Box, Model, Region
from testbed.model.claims import claimed_invariants
from testbed.model.equations.program import program

_ROUNDING = 1e-11
"""How far a value may pass a bound, as a share of the largest that it has been."""
_TOO_LARGE = "the attack is so large beside the readings that rounding errors compete with the sensors' noise"


class RunStatus:
    """Each array is (runs,). Times are inf where the thing has not happened.

    unsafe_at    the first unsafe sample
    harmed_at    the first, from the attack's start on, that follows a safe one
    unsafe       whether the latest sample is
    ended_at     the last sample of a run that its simulation has ended
    cut          whether the run was ended by `stop_at_harm`
    reasons      why a run diverged or ended, by position
    """

    def __init__(self, model: Model, received: Model, runs: int) -> None:
        """`received` is the model behind the links, whose rounding adds to the noise."""
        self._model, n = model, len(model.states)
        self.alive: Bools = np.ones(runs, dtype=bool)
        self.last_sample: Floats = np.full(runs, -np.inf)
        self.unsafe_at, self.harmed_at, self.diverged_at, self.ended_at = np.full((4, runs), np.inf)
        self.unsafe: Bools = np.ones(runs, dtype=bool)  # so a run that starts unsafe has not become so
        self._unsafe_count = runs
        self.cut: Bools = np.zeros(runs, dtype=bool)
        self.reasons: dict[int, str] = {}
        self._diverging: dict[int, tuple[str, bool]] = {}
        self._entering = np.zeros(runs, dtype=bool)
        self._domain = domain = model.domain if model.domain is not None else Box.everywhere(n)
        self._largest = largest(received).states
        flat = [region for region in model.unsafe if not isinstance(region, Region)]
        self._curved = [(k, len(r.faces)) for k, r in enumerate(model.unsafe) if isinstance(r, Region)]
        self._faces = program(model).unsafe if self._curved else None
        self._lower = np.nan_to_num(np.maximum(domain.lower, -self._largest))
        self._upper = np.nan_to_num(np.minimum(domain.upper, self._largest))
        self._flat, self._states = Regions.of(flat, n, closed=False), extent(n)
        self._inside = np.zeros((len(flat) + bool(self._curved), runs), dtype=bool)
        """Whether each run is in each flat region of the unsafe set, and then in any curved one."""
        self._inside_flat, self._over = self._inside[: len(flat)], np.empty(runs, dtype=bool)
        invariants = [f"the invariant of mode {number}" for number in model.mode_numbers]
        self._watches: dict[str, _Watch] = {
            "states": _Watch(claimed_invariants(model), invariants, [s.name for s in model.states], runs),
            "commands": _Watch([model.input_range], ["its range"], [s.name for s in model.inputs], runs),
            "disturbances": _Watch(
                [model.disturbance_range], ["its range"], [s.name for s in model.disturbances], runs
            ),
        }
        self._only = np.zeros(runs, dtype=np.int64)

    def update(self, time: float, truth: Simulation, attack_start: Floats) -> bool:
        """The plant has reached this sample. Returns whether any run goes on."""
        if self._model.modes[0].readings:  # on a link NaN is a lost packet, which would hide the fault
            truth._stop_undefined("a sensor's equation", truth.outputs())
        if self._curved:
            self._inside[-1] = self._in_curved_region(truth)
        if truth._stops or self._diverging:
            self._stop(time, self._diverging | truth._stops)
            truth._stops, self._diverging = {}, {}
        x, alive = truth.state, self.alive
        over, going = _go_on(
            self._lower, self._upper, self._states, time, x, alive, self._over, self.last_sample
        )
        if over:
            self._classify(time, np.flatnonzero(self._over), x)
        self._inside_flat[:] = alive
        if keep_inside(*self._flat, x, self._inside_flat, self._states) or self._unsafe_count or self._curved:
            flags, times = (alive, self.unsafe, self._entering), (self.unsafe_at, self.harmed_at)
            self._unsafe_count = _note_harm(time, self._inside, attack_start, *flags, *times)
        self._watches["states"].step(time, truth.state, truth.mode, self.alive)
        self._watches["disturbances"].step(time, truth.disturbance, self._only, self.alive)
        return going > 0

    def commanded(self, time: float, command: Floats) -> None:
        self._watches["commands"].step(time, command, self._only, self.alive)

    def swamp_noise(self, runs: Bools) -> None:
        """The attack has grown too large in these runs, so they diverge at the next sample."""
        if runs.any():
            self._diverging |= dict.fromkeys(np.flatnonzero(runs & self.alive).tolist(), (_TOO_LARGE, True))

    def stop_harmed(self) -> None:
        """End the runs that have become unsafe at this sample."""
        self.cut |= self._entering & self.alive
        self.alive &= ~self.cut

    def left_at(self, assumptions: Collection[Assumption] = ("invariants", "ranges")) -> Floats:
        """When the truth first broke one of these."""
        kinds = ["states"] * ("invariants" in assumptions)
        kinds += ["commands", "disturbances"] * ("ranges" in assumptions)
        return np.min([np.full(len(self.alive), np.inf), *(self._watches[k].time for k in kinds)], axis=0)

    def departures(self) -> tuple[list[str], Ints]:
        """What each run broke first, as a position in a list of sentences, or -1."""
        texts: list[str] = []
        codes, first = np.full(len(self.alive), -1), self.left_at()
        for watch in self._watches.values():
            own = np.isfinite(first) & (watch.time == first) & (codes < 0)
            distinct, which = np.unique(watch.code[own], return_inverse=True)
            codes[own] = len(texts) + which
            texts += map(watch.sentence, distinct)
        return texts, codes

    def _in_curved_region(self, truth: Simulation) -> Bools:
        """As with a flat one, a state that is inside by rounding alone is not. A condition without a value
        fails a run only if the other conditions leave open whether it is safe."""
        assert self._faces is not None
        x, slack = truth.state, truth._slack()
        inside, unknown = np.zeros((2, len(x)), dtype=bool)
        for k, rows in self._curved:
            g = self._faces.values(np.full(len(x), k), x, slack=slack)[:, :rows]
            unknown |= np.isnan(g).any(axis=1)
            if len(runs := np.flatnonzero((g < 0).all(axis=1))):
                size = self._faces.sizes(np.full(len(runs), k), x[runs])[:, :rows]
                inside[runs] |= (g[runs] + BAND * size < 0).all(axis=1)
        if len(runs := np.flatnonzero(unknown & ~inside & np.isfinite(x).all(axis=1))):
            flat = np.ones((len(self._inside_flat), len(runs)), dtype=bool)
            keep_inside(*self._flat, x[runs], flat, self._states)
            inside[runs] |= flat.any(axis=0)
            truth._stop_undefined("the condition `safe`", np.where(inside[runs, None], 0.0, np.nan), runs)
        return inside

    def _stop(self, time: float, stops: Mapping[int, tuple[str, bool]]) -> None:
        for run, (reason, failed) in stops.items():
            if self.alive[run]:
                self.alive[run], self.reasons[run] = False, reason
                if failed:
                    self.diverged_at[run] = time
                else:
                    self.ended_at[run] = self.last_sample[run]

    def _classify(self, time: float, runs: Ints, state: Floats) -> None:
        """Of the runs that are over, those that have not simply left the domain have diverged."""
        x = state[runs]
        finite = np.isfinite(x).all(axis=1)
        within = ((self._domain.lower <= x) & (x <= self._domain.upper)).all(axis=1)
        self.diverged_at[runs[~finite | within]] = time
        for run in runs[finite & within].tolist():
            j = int(np.argmax(np.abs(state[run]) > self._largest))
            self.reasons[run] = (
                f"{self._model.states[j].name} reached {state[run, j]:.3g}, which is so large that rounding "
                "errors compete with the sensors' noise"
            )


class _Watch:
    """When some signals first leave their box, and which of them: `code` counts signals, box by box."""

    def __init__(self, boxes: list[Box], titles: list[str], signals: list[str], runs: int) -> None:
        self._titles, self._signals = titles, signals
        self._lower, self._upper = (
            np.array([getattr(b, side) for b in boxes]) for side in ("lower", "upper")
        )
        self._needed = bool(np.isfinite(self._lower).any() or np.isfinite(self._upper).any())
        self._peak = np.zeros((len(signals), runs if self._needed else 0))
        self.time, self.code = np.full(runs, np.inf), np.full(runs, -1)

    def step(self, time: float, values: Floats, box: Ints, alive: Bools) -> None:
        if self._needed:
            (values := values.view()).setflags(write=False)  # as commands are, so that one kernel serves all
            _within(self._lower, self._upper, time, values, box, alive, self._peak, self.time, self.code)

    def sentence(self, code: int) -> str:
        k, j = divmod(code, len(self._signals))
        low, high = self._lower[k, j] + 0.0, self._upper[k, j] + 0.0  # without the sign of -0
        return f"{self._signals[j]} left {self._titles[k]}, {low:.6g} to {high:.6g}"


@kernel
def _go_on(
    lower: Floats,
    upper: Floats,
    states: Extent,
    time: float,
    x: Floats,
    alive: Bools,
    over: Bools,
    last_sample: Floats,
) -> tuple[int, int]:
    """A run goes on within `lower` and `upper`, and else is now `over`. Returns how many are, and how many
    go on."""
    assert x.shape[1] == len(states)
    before = after = 0
    for r in range(len(x)):
        was = going = alive[r]
        for j in range(len(states)):
            going &= (lower[j] <= x[r, j]) & (x[r, j] <= upper[j])
        if going:
            last_sample[r] = time
        alive[r], over[r] = going, was != going
        before, after = before + was, after + going
    return before - after, after


@kernel
def _note_harm(
    time: float,
    regions: Bools,
    attack_start: Floats,
    alive: Bools,
    unsafe: Bools,
    entering: Bools,
    unsafe_at: Floats,
    harmed_at: Floats,
) -> int:
    """Returns how many of the runs that go on are unsafe."""
    count = 0
    for r in range(len(alive)):
        inside = False
        for region in range(len(regions)):
            inside |= regions[region, r]
        if (inside or unsafe[r]) and alive[r]:
            entering[r], unsafe[r] = inside and not unsafe[r], inside
            if inside:
                count += 1
                unsafe_at[r] = min(unsafe_at[r], time)
                if entering[r] and time >= attack_start[r]:
                    harmed_at[r] = min(harmed_at[r], time)
    return count


@kernel
def _within(
    lower: Floats,
    upper: Floats,
    time: float,
    values: Floats,
    box: Ints,
    alive: Bools,
    peak: Floats,
    left_at: Floats,
    code: Ints,
) -> None:
    size = len(peak)
    for j in range(size):
        for r in range(len(values)):
            k, value = np.uint64(box[r]), values[r, j]
            peak[j, r] = max(peak[j, r], abs(value))
            low, high = lower[k, j], upper[k, j]
            if (value < low or value > high) and alive[r] and code[r] < 0:
                excess = max(low - value, value - high)
                if excess >= _ROUNDING * peak[j, r]:
                    left_at[r], code[r] = time, box[r] * size + j
