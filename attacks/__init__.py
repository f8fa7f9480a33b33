"""The built-in attacks: on sensors and actuators, on the plant's mode, and on its events.

To change one, copy its file or folder into your project. `attacks.base` has the base classes for your own.
"""

from typing import TYPE_CHECKING

from testbed.lazy import on_first_use

if TYPE_CHECKING:
    from attacks.base import Between, Trigger
    from attacks.breaker import Breaker
    from attacks.combined import Combined
    from attacks.distortions import AddedNoise, DenialOfService, Scaling
    from attacks.events import DelayEvents, DropEvents, InsertEvent
    from attacks.policy import Policy
    from attacks.stale import Delay, Freeze, Replay
    from attacks.stealthy.covert import Covert
    from attacks.stealthy.eigenvector import Eigenvector, eigenvector_attackability
    from attacks.stealthy.linear import Attackability
    from attacks.stealthy.under_threshold import UnderThreshold
    from attacks.stealthy.zero_dynamics import ZeroDynamics, zero_attackability
    from attacks.switching import BlockMode, ForceMode, ModeSequence
    from attacks.waveforms import Bias, Pulse, Ramp, Sinusoid
else:
    __getattr__, __dir__ = on_first_use(__name__)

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
