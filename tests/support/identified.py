"""Models from a shipped identification experiment, as a user would make them."""

from plantloop import simulate
from plantloop.controllers.identification.experiment import Experiment
from plantloop.controllers.identification.fitting import Method, identify


def identified_models(scenario, inputs, outputs, kinds, overrides=None):
    """Run the experiment once, and return the table of a model of each kind."""
    run = simulate(scenario, overrides=overrides)
    experiments = [
        Experiment(
            {tag: run[tag][run["batch"] == batch] for tag in inputs},
            {tag: run[tag][run["batch"] == batch] for tag in outputs},
        )
        for batch in (1, 2)
    ]
    models = (identify(experiments, run["time"][1], Method(kind=kind)).model for kind in kinds)
    return [model.model_dump(exclude_none=True) for model in models]
