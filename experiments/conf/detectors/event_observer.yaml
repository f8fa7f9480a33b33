# Queues estimated from the times of visible events, which must not be early, late or overdue.
_target_: testbed.detectors.EventObserver
