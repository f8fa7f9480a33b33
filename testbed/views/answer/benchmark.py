"""The answer of a benchmark."""

from collections.abc import Iterator, Sequence

from testbed.views import text
from testbed.views.answer.wording import interval, joined, named, sentence, span
from testbed.views.cells import Record
from testbed.views.stored import Stored

_LEVEL = 0.05


def sentences(study: Stored) -> Iterator[str]:
    suite, board = study.results.manifest["suite"], study.read("leaderboard")
    ranked = board[board["rank"].notna()]
    overall = ranked[ranked["level"] == "overall"].to_dict("records")
    plants = list(suite["plants"])
    scope = {1: plants[0], 2: "both plants"}.get(len(plants), f"all {len(plants)} plants")
    lead = "on this changed suite, " * bool(suite["changes"])
    if not overall:
        yield sentence(f"{lead}no detector has an overall rank")
        yield f"That takes a detector that applies to {scope}, is no baseline, and has few false alarms."
    else:
        best = [row for row in overall if row["rank"] == 1]
        who, rate = named(row["detector"] for row in best), text.rate(best[0]["detection_rate"])
        rate += interval(best[0], "detection_rate") * (len(best) == 1)
        if len(overall) == 1:
            only = f"{lead}the only detector with a rank on {scope} is {who}"
            yield sentence(f"{only}, with a detection rate of {rate}")
        else:
            yield sentence(
                f"{lead}the highest detection rate of the {len(overall)} detectors with a rank on {scope} is "
                f"{rate}, {'shared by' if len(best) > 1 else 'that of'} {who}",
                _lead(study, best, overall),
            )
        alarms = span(row["false_alarm_rate"] for row in best)
        if len(best) > 1:
            yield f"Their false-alarm rates are {alarms} per run."
        else:
            yield f"Its false-alarm rate is {alarms} per run{interval(best[0], 'false_alarm_rate')}."
    if len(plants) > 1:
        whole = {row["detector"] for row in overall}
        firsts = ranked[(ranked["level"] == "plant") & (ranked["rank"] == 1)].groupby("plant")["detector"]
        if beaten := [f"{named(names)} on {plant}" for plant, names in firsts if not whole & set(names)]:
            yield (
                f"On {len(beaten)} of the {len(plants)} plants, the highest rate among the ranked detectors "
                f"is that of one without an overall rank{f' ({joined(beaten)})' * (len(beaten) <= 3)}."
            )


def _lead(study: Stored, best: Sequence[Record], ranked: Sequence[Record]) -> str:
    """What the stored paired tests say of the first against each detector with a lower rate."""
    if len(best) == len(ranked):
        return ""
    pairs = study.read("comparisons").query("level == 'overall'")
    pairs = pairs[(pairs["p_adjusted"] < _LEVEL) & (pairs["difference"] > 0)]
    shown = set(zip(pairs["detector"], pairs["rival"], strict=True))
    close = [
        row["detector"]
        for row in ranked
        if row["rank"] > 1 and not all((first["detector"], row["detector"]) in shown for first in best)
    ]
    if close:
        return f"paired tests do not show a lead over {named(close)}"
    return f"paired tests show a lead over each of the others (p < {_LEVEL}, with Holm's correction)"
