"""Benchmark a new detector. Without `plants` this is the standard suite, which takes some minutes."""

from my_detector import Stray

from experiments.benchmark import benchmark
from experiments.report import write_report

study = benchmark({"stray": Stray()}, plants=["sewer", "switching_server"])
results = study.run("results/benchmark", workers=1)

board = results.leaderboard.query("level == 'plant' and standing != 'not applicable'")
columns = ["plant", "rank", "detector", "detection_rate", "false_alarm_rate", "roc_area"]
print(board[columns].round(2).to_string(index=False))
print("Departures from the standard suite:", results.manifest["suite"]["changes"])

pairs = results.comparisons.query("level == 'overall' and (detector == 'stray' or rival == 'stray')")
print(pairs[["detector", "rival", "plants", "difference", "p_adjusted"]].to_string(index=False))
print("Report:", write_report(results))
