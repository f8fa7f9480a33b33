"""One server that clears any number of queues in turn."""

from .plant import Queues, SwitchingServer, TJunction

__all__ = ["Queues", "SwitchingServer", "TJunction"]
