"""A Monte Carlo detection study: a ramp that starts at a random time, over a lossy link."""

from attacks import Between, Ramp
from experiments.report import write_report
from plants import TrainGate
from testbed import Link, Study
from testbed.detectors import Conflict, Cusum, Guard, Residual

study = Study(
    plant=TrainGate(),
    attack=Ramp(slope=0.02, start=Between(low=0, high=30)),
    detectors=[Residual(), Cusum(), Conflict(), Guard()],
    links={"sensors": Link(loss=0.05)},
    runs=200,
)
results = study.run("results/monte_carlo", workers=1)

columns = ["detector", "detection_rate", "false_alarm_rate", "delay_median", "caught_before_harm"]
print(results.summary[columns].to_string(index=False))
print("Report:", write_report(results))
