# No attack.
# @package _global_
attack: null
