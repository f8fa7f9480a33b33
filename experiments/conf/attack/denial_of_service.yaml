# Denial of service: values that never arrive.
_target_: attacks.DenialOfService
