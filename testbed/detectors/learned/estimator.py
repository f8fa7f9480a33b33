"""Any outlier model in the style of scikit-learn or PyOD, as a detector."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from testbed import rounding
from testbed.detectors.learned.data import Alpha, Fitted, Learner, Scaler, limit, split, windows
from testbed.engine.contracts import Detector, Monitor, Observation, Training, Verdict
from testbed.errors import ConfigError, StudyWarning
from testbed.jit import Floats
from testbed.settings import Count, settings

_PROBES = 8


@settings
class Estimator(Learner):
    """Any outlier model in the style of scikit-learn or PyOD, as a detector.

    A study fits a copy of the model on attack-free runs. Each row of its data holds the standardised sensors
    and commands of a few samples, in which a missing value repeats the last. The score is how abnormal the
    model finds the latest row.

    Choose it to try a method from such a library on any plant. It assumes that attack-free runs stay as they
    were in training, and promises nothing.

    Args:
        model: An object with `fit(X)`, and `score_samples(X)` or `decision_function(X)`. As in scikit-learn,
            lower means more abnormal, unless fitting gives it PyOD's `decision_scores_`. A pipeline may end
            in either. One whose score depends on the other rows of `X` is given one row at a time.
        window: The number of samples in one row.
        samples: The most rows to fit on, drawn at random.
        alpha: The share of held-out training samples that lie above the threshold, from 0 to below 1. By
            default none does if there are several training runs, and 1% do in a single recording.

    Examples:
        A one-class support vector machine finds a bias of 2 m on the train's position:

        >>> from sklearn.svm import OneClassSVM
        >>> import testbed
        >>> from attacks import Bias
        >>> from plants import TrainGate
        >>> from testbed.detectors import Estimator
        >>> setup = dict(plant=TrainGate(), attack=Bias(size=2, start=1), runs=2, horizon=2)
        >>> runs = testbed.Study(**setup, detectors=[Estimator(model=OneClassSVM())]).run(workers=1).runs
        >>> runs.detected.tolist()
        [True, True]
    """

    model: Any
    window: Count = 1
    samples: Count = 5000
    alpha: Alpha = None

    def __post_init__(self) -> None:
        scores = any(hasattr(self.model, name) for name in ("score_samples", "decision_function"))
        if isinstance(self.model, type) or not (hasattr(self.model, "fit") and scores):
            wish = "an object with fit, and score_samples or decision_function"
            raise ConfigError(
                "model", f"should be {wish} (LocalOutlierFactor needs novelty=True), not {self.model!r}"
            )

    def fit(self, training: Training) -> Detector:
        fitting, held_out = split(training)
        scaler, model = Scaler(fitting), copy.deepcopy(self.model)
        rows = windows(scaler.runs(fitting), self.window, least=2)
        draw = np.random.default_rng(training.seed)
        if hasattr(model, "get_params"):
            unseeded = [k for k, v in model.get_params().items() if k.endswith("random_state") and v is None]
            model.set_params(**dict.fromkeys(unseeded, int(draw.integers(2**31))))
        model.fit(rows[np.sort(draw.permutation(len(rows))[: self.samples])])
        history = _History(scaler, self.window, len(held_out.measured))
        held = np.array([history.next(seen) for seen in scaler.replayed(held_out)])
        rows = held.reshape(-1, held.shape[2])
        score = _scorer(model, rows)
        threshold = limit(score(rows).reshape(held.shape[:2]), held_out, self.alpha)
        return Fitted(partial(_Monitor, score, scaler, self.window, threshold))


def _scorer(model: Any, rows: Floats) -> Callable[[Floats], Floats]:
    """A way to score the runs of a batch in which none affects another. It is tried on some of `rows`, in
    different company, since a model such as PyOD's ECOD ranks a row among those that come with it."""
    together, alone = partial(_abnormality, model), partial(_one_by_one, partial(_abnormality, model))
    chosen = np.unique(np.linspace(0, len(rows) - 1, _PROBES).astype(int))
    usual, expected = rows[chosen], together(rows)
    scale, expected = rounding.typical(expected), expected[chosen]
    crowd = np.vstack([usual, 5 * usual[::2] + 5])

    def tried(score: Callable[[Floats], Floats], given: Floats) -> Floats | None:
        try:
            return score(given)
        except Exception:
            return None

    def agree(one: Floats | None, other: Floats | None) -> bool:
        if one is None or other is None:
            return False
        size = min(len(one), len(other))
        return bool((rounding.relative(one[:size], other[:size], scale) <= rounding.SINGLE).all())

    if (among := tried(together, crowd)) is None:  # it may take only values that it has seen
        among = tried(together, crowd := usual)
    singly = tried(alone, crowd)
    if agree(expected, among):
        if agree(among, singly):
            return together
        padded = partial(_two_at_least, model)
        if singly is None and agree(among, tried(partial(_one_by_one, padded), crowd)):
            return padded
    name = type(model.steps[-1][1] if hasattr(model, "steps") else model).__name__
    if singly is None or not np.isfinite(singly).all() or np.ptp(singly) == 0:
        fault = "depends on the rows beside it, and a row alone gets none that tells it from others"
    elif not agree(singly, tried(alone, usual)):
        fault = "changes from call to call"
    else:
        warnings.warn(
            f"{name}'s score for a row depends on the rows beside it. So that runs stay independent it is "
            "given one row at a time, which is slow",
            StudyWarning,
            stacklevel=1,
        )
        return alone
    raise ConfigError("model", f"{name}'s score for a row {fault}, so results would vary with batch")


def _one_by_one(score: Callable[[Floats], Floats], rows: Floats) -> Floats:
    return np.concatenate([score(row[None]) for row in rows])


def _two_at_least(model: Any, rows: Floats) -> Floats:
    """For a model that fails on a single row, as after a `squeeze`."""
    return _abnormality(model, np.vstack([rows, rows]) if len(rows) == 1 else rows)[: len(rows)]


def _abnormality(model: Any, rows: Floats) -> Floats:
    """In single precision, which hides most of the last bits that vary with the number of rows."""
    last = model.steps[-1][1] if hasattr(model, "steps") else model
    rows = np.clip(rows, -1e15, 1e15)  # some models compute in single precision
    if hasattr(last, "decision_scores_"):
        scores = model.decision_function(rows)
    else:
        scores = -(model.score_samples if hasattr(model, "score_samples") else model.decision_function)(rows)
    return np.asarray(scores, dtype=np.float32).astype(float).reshape(len(rows))


class _History:
    """Each run's last few samples. The first fills the window, as does the first after a gap in time.
    A missing value repeats the last."""

    def __init__(self, scaler: Scaler, window: int, runs: int) -> None:
        self._scaler, self._window = scaler, window
        self._latest = np.zeros((runs, len(scaler.names)))
        self._rows: Floats | None = None
        self._time = np.inf

    def next(self, seen: Observation) -> Floats:
        if seen.time - self._time > self._scaler.longest_step:
            self._rows = None
        now, self._time = self._scaler.now(seen), seen.time
        self._latest = now = np.where(np.isnan(now), self._latest, now)
        self._rows = (
            np.tile(now, self._window)
            if self._rows is None
            else np.hstack([self._rows, now])[:, now.shape[1] :]
        )
        return self._rows


class _Monitor(Monitor):
    def __init__(
        self, score: Callable[[Floats], Floats], scaler: Scaler, window: int, threshold: float, runs: int
    ) -> None:
        self._score, self._history, self.threshold = score, _History(scaler, window, runs), threshold

    def step(self, seen: Observation) -> Verdict:
        return Verdict(self._score(self._history.next(seen)))
