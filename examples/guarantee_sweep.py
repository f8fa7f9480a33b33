"""Attack magnitudes against a guaranteed bound: a sweep, the smallest bias detected, the largest missed."""

from attacks import Bias
from experiments.report import write_report
from plants import TrainGate
from testbed import Study, smallest_detected, worst_missed
from testbed.detectors import Guard

study = Study(
    plant=TrainGate(x0=(30, 1)),  # 15 m before the first sensor
    attack=Bias(),
    detectors=[Guard()],
    horizon=25,
    runs=200,
    sweep={"attack.size": [0.1, 0.15, 0.2, 0.25, 0.3, 0.4]},
)

results = study.run("results/guarantee_sweep", workers=1)
columns = ["detector", "attack.size", "detection_rate", "guarantee", "guarantee_violations"]
print(results.summary[columns].to_string(index=False))
print("Report:", write_report(results), end="\n\n")

# Both searches take their range from the sweep.
smallest = smallest_detected(study, probability=0.95)
print(
    smallest[["detector", "probability", "smallest", "smallest_low", "smallest_high"]].to_string(index=False)
)

worst = worst_missed(study, generations=30, out="results/guarantee_worst")
print("", worst[["detector", "magnitude", "bound", "broken"]].to_string(index=False), sep="\n")
print("The worst run: testbed replay results/guarantee_worst")
