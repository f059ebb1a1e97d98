# The sum rate of the channel's own system: the capacity for one user, and else the downlink's or the uplink's.
_target_: null
allocation: waterfilling  # For one user, it may be uniform.
