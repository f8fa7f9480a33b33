"""Asking a detector for its guarantee, and refusing one that the study's own setting would void."""

import math
from dataclasses import replace
from typing import Any

from testbed.engine.contracts import Detector, Guarantee, NoGuarantee, Offset, as_received, links_by_signal
from testbed.errors import USER_FAULTS, NotApplicable, described
from testbed.model import Model
from testbed.model.automaton import names
from testbed.model.claims import unbounded_noise
from testbed.study.scenario import Scenario

Answer = Guarantee | str
"""A guarantee, or the reason why there is none."""
LEFT_MODEL = "attack-free runs leave the model's invariants or ranges"


def offset_of(scenario: Scenario, model: Model) -> Offset | str:
    """The attack as an offset, or why no detector can promise anything in this scenario."""
    try:
        if scenario.attack is None:
            raise NoGuarantee("there is no attack")
        offset = scenario.attack.offset(model, scenario.horizon)
        if (reason := unbounded_noise(model)) is not None:
            raise NoGuarantee(reason)
        for signal, link in links_by_signal(scenario.links, model).items():
            if signal in names(model.sensors) and link.loss:
                raise NoGuarantee(f"packets of {signal} can be lost")
            if signal in names(model.sensors) and (link.period or 0) > model.sampling.shortest:
                raise NoGuarantee(f"{signal} is not sent at every sample")
        if (breach := scenario.plant.breach()) is not None:
            raise NoGuarantee(breach)
    except NoGuarantee as reason:
        return str(reason)
    return offset


def answer(detector: Detector, scenario: Scenario, model: Model, offset: Offset | str) -> Answer:
    if isinstance(offset, str):
        return offset
    links = links_by_signal(scenario.links, model)
    try:
        guarantee = detector.guarantee(as_received(model, links), offset)
        for promise in guarantee.promises:
            if promise.event is not None:
                model.event_index(promise.event)
    except NoGuarantee as reason:
        return str(reason)
    except NotApplicable as misfit:
        return f"it needs {misfit.assumption}"
    except USER_FAULTS as error:
        return f"stating it raised {described(error)}"
    last = model.sampling.last(scenario.horizon)
    available = min(last - offset.earliest, offset.lasts) + 2 * model.sampling.slack(last)
    if min(p.after + p.within for p in guarantee.promises) > available:
        return "the attack or the run is over before an alarm is certain"
    latency = max((links[name].latency for name in names(model.sensors) if name in links), default=0.0)
    if latency and not detector.in_order:
        return "samples arrive late"
    return replace(guarantee, by=f"{guarantee.by}, plus the links' delay") if latency else guarantee


def stated(reply: Answer, offset: Offset | str) -> dict[str, Any]:
    """An answer as the manifest holds it."""
    if isinstance(reply, str) or isinstance(offset, str):
        return {"none": reply}
    return {
        "key": f"attack.{offset.key}",
        "sign": offset.sign,
        "magnitude": float(reply.magnitude),
        "unit": offset.unit,
        "by": reply.by,
        "assumptions": list(reply.assumptions),
        "details": list(reply.details),
    }


def rounded_up(magnitude: float) -> str:
    """Four digits, and never less than is promised."""
    step = 10.0 ** (math.floor(math.log10(magnitude)) - 3) if magnitude > 0 else 1.0
    return f"{math.ceil(magnitude / step - 1e-4) * step:.4g}"
