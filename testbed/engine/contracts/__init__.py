"""What a plant, a controller, an attack and a detector must provide, and what they are given."""

from testbed.engine.contracts.assumptions import Assumption
from testbed.engine.contracts.attack import Attack, Intruder
from testbed.engine.contracts.batch import Batch
from testbed.engine.contracts.control import ControlLaw, Own, SampleController
from testbed.engine.contracts.detector import Detector, Monitor, Verdict
from testbed.engine.contracts.events import FORCED, NO_EVENTS, Events
from testbed.engine.contracts.finding import Finding
from testbed.engine.contracts.guarantee import Guarantee, NoGuarantee, Offset, Promise
from testbed.engine.contracts.link import Link, as_received, links_by_signal
from testbed.engine.contracts.observation import Observation
from testbed.engine.contracts.plant import Controller, Panel, Plant, Simulation
from testbed.engine.contracts.sample import Sample, SampleDetector
from testbed.engine.contracts.training import Training
