# A train that slows down for a level crossing.
_target_: plants.TrainGate
