"""Which swept keys tell a study's settings apart, and names for columns that avoid those keys."""

from nchlib.results.plan import Plan


def independent_keys(plan: Plan) -> list[str]:
    """The swept keys other than `seed`, without those whose values follow from the rest.

    Of paired keys, the first that tells the runs apart is kept. In a list of cases, keys may differ
    in every row without depending on each other. So a sample keeps all of its keys, and another
    list keeps some while the study has no more than two.
    """
    keys = [key for axis in plan.axes for key, labels in axis.keys.items() if len({*labels}) > 1]
    keys = [key for key in keys if key != "seed"]
    for axis in sorted(plan.axes, key=lambda axis: axis.lists_cases):
        for key in reversed(axis.keys):
            if key not in keys or (axis.lists_cases and (axis.is_sample or len(keys) <= 2)):
                continue
            others = [axis.keys[other] for other in keys if other in axis.keys and other != key]
            without, with_it = zip(*others, strict=True), zip(*others, axis.keys[key], strict=True)
            if len({*without}) == len({*with_it}):
                keys.remove(key)
    return keys


def free_name(column: str, analysis: str, plan: Plan, *taken: str) -> str:
    """A column's name, which gains the analysis's in front if it is swept or otherwise `taken`."""
    while column in (*plan.swept, *taken):
        column = f"{analysis}_{column}"
    return column
