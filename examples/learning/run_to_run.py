"""A law that learns from batch to batch, and whose memory outlives its process."""

from plantloop import Law, Settings, Wiring


class RunToRun(Law):
    """Holds one flow for a whole batch, and corrects it by the error at the batch's end."""

    class Settings(Settings):
        """The keys of its table in the scenario."""

        gain: float  # (L/s)/m

    wiring = Wiring(measurements=["level"], setpoints=["level"], writes=["pump"])

    def __init__(self, settings, context):
        super().__init__(settings, context)
        self.flow = context.outputs["pump"].initial

    def step(self, sample):
        return {"pump": self.flow}

    def end_batch(self, sample, complete):
        if complete:
            error = sample.setpoints["level"] - sample.measurements["level"]
            self.flow += self.settings.gain * error

    def export_memory(self):
        return {"flow": self.flow}

    def import_memory(self, memory):
        self.flow = float(memory["flow"])
