"""The attack library."""

from attacks.breaker import Breaker
from attacks.combined import Combined
from attacks.covert import Covert
from attacks.distortions import AddedNoise, DenialOfService, Scaling
from attacks.eigenvector import Eigenvector, eigenvector_attackability
from attacks.events import DelayEvents, DropEvents, InsertEvent
from attacks.linear import Attackability
from attacks.policy import Policy
from attacks.stale import Delay, Freeze, Replay
from attacks.switching import BlockMode, ForceMode, ModeSequence
from attacks.timing import Between, Trigger
from attacks.under_threshold import UnderThreshold
from attacks.waveforms import Bias, Pulse, Ramp, Sinusoid
from attacks.zero_dynamics import ZeroDynamics, zero_attackability

__all__ = [
    "AddedNoise",
    "Attackability",
    "Between",
    "Bias",
    "BlockMode",
    "Breaker",
    "Combined",
    "Covert",
    "Delay",
    "DelayEvents",
    "DenialOfService",
    "DropEvents",
    "Eigenvector",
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
    "UnderThreshold",
    "ZeroDynamics",
    "eigenvector_attackability",
    "zero_attackability",
]
