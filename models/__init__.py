"""The bundled models. This module imports none of them, so that listing them is instant."""

# name: (module:function, what it is)
BUNDLED = {
    "hypersonic-sim": ("hypersonic:simulation", "Downrange of a hypersonic glider after 550 s"),
    "hypersonic-ocp": (
        "hypersonic:max_downrange",
        "Its greatest downrange under heat and load limits",
    ),
    "batch-reactor": (
        "batch_reactor:problem",
        "Greatest yield of a batch reactor, by its temperature",
    ),
    "boost-glide": ("boost_glide:problem", "Greatest range of a rocket glider, in two phases"),
    "column": ("column:problem", "Purity from a distillation column with one law on 30 trays"),
    "shuttle-reentry": ("shuttle:problem", "Greatest crossrange of the Space Shuttle in reentry"),
    "time-to-climb": ("time_to_climb:problem", "Least time for a supersonic interceptor to climb"),
}

# The default budget, given a tolerance, of the models that may need more than 20 evaluations.
BUDGETS = {"boost-glide": 50, "time-to-climb": 150}
