# Traffic lights that clear three lanes in turn, or any other number.
_target_: plants.TJunction
