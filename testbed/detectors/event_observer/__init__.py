"""The observer of the switching-server paper, and alarms on the times of its events."""

from testbed.detectors.event_observer.monitor import EventObserver

__all__ = ["EventObserver"]
