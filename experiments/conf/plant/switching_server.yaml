# A server that clears two queues in tandem, or any other number.
_target_: plants.SwitchingServer
