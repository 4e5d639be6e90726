"""A study that takes no time. It is added to the shipped ones by the tests."""

import math

from plantloop.experiments.studies.study import PaperComparison, Study, StudyPlot, StudyResult

OPEN_LOOP = {
    "plant": {"model": "rd_column"},
    "clock": {"duration": 100},
    "events": [{"at": 0, "actuators": {"reboiler_duty": 420}}],
}
LOOP = {"measurement": "reboiler_temperature", "actuator": "reboiler_duty", "gain": 25}
CLOSED_LOOP = {
    "plant": {"model": "rd_column"},
    "clock": {"duration": 100},
    "setpoints": {"reboiler_temperature": 78.5},
    "controllers": [{"name": "reboiler", "law": "pid", **LOOP}],
}


class Toy(Study):
    """Two short runs."""

    citation = "A <toy> paper"
    runs = 2
    most = 80.0

    def run(self, runner):
        results = runner.run({"open loop": OPEN_LOOP, "closed / loop": CLOSED_LOOP})
        opened, closed = (result["reboiler_temperature"] for result in results.values())
        comparisons = [
            PaperComparison("Table 1", "Open [degC]", "78.6", opened[-1], 78, self.most),
            PaperComparison("Table 2", "Closed", "78.0", closed[-1], low=77, standing="calibrated"),
            PaperComparison("Table 1", "Never measured", "3", math.nan, standing="not reproduced"),
        ]
        plot = StudyPlot(
            "Both runs", lambda figure: figure.subplots().plot(opened, "-", closed, "-")
        )
        return StudyResult(comparisons, [plot], ["The third figure was never measured."])
