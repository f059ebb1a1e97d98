"""Which class of an objective defines a method, so that nothing inherited outvotes a subclass."""

# The methods that say what is solved, and those that say in which variables.
MEANING = ("value", "user_rates", "feasible", "margins")
VARIABLES = ("initial", "precoder", "variables")


def depth(objective: object, *names: str) -> int:
    """How far up the latest definition of any of `names` lies: 0 on the instance, 1 in its class, and so on."""
    owners = (objective, *type(objective).__mro__)
    return next(level for level, owner in enumerate(owners) if not vars(owner).keys().isdisjoint(names))


def is_ours(objective: object, *names: str) -> bool:
    """Whether this package defines all of `names`, and no subclass overrides one."""
    level = depth(objective, *names)
    return level > 0 and type(objective).__mro__[level - 1].__module__.startswith(__package__)
