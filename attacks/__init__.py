"""The attack library."""

from attacks.breaker import Breaker
from attacks.combined import Combined
from attacks.distortions import AddedNoise, DenialOfService, Scaling
from attacks.events import DelayEvents, DropEvents, InsertEvent
from attacks.policy import Policy
from attacks.stale import Delay, Freeze, Replay
from attacks.switching import BlockMode, ForceMode, ModeSequence
from attacks.timing import Between, Trigger
from attacks.waveforms import Bias, Pulse, Ramp, Sinusoid

__all__ = [
    "AddedNoise",
    "Between",
    "Bias",
    "BlockMode",
    "Breaker",
    "Combined",
    "Delay",
    "DelayEvents",
    "DenialOfService",
    "DropEvents",
    "ForceMode",
    "Freeze",
    "InsertEvent",
    "ModeSequence",
    "Policy",
    "Pulse",
    "Ramp",
    "Replay",
    "Scaling",
    "Sinusoid",
    "Trigger",
]
