"""Models from a shipped identification experiment, as a user would make them."""

from plantloop import simulate
from plantloop.experiments.identification.fit.fitting import FitMethod, identify
from plantloop.experiments.studies.papers._runs import experiments


def identified_models(scenario, inputs, outputs, kinds, overrides=None):
    """Run the experiment once, and return the table of a model of each kind."""
    run = simulate(scenario, overrides=overrides)
    data = experiments(run, inputs, outputs)
    models = (identify(data, run["time"][1], FitMethod(kind=kind)).model for kind in kinds)
    return [model.model_dump(exclude_none=True) for model in models]
