"""Laws with a planted defect."""

import tempfile

from plantloop import Law, Wiring


class Leaky(Law):
    """Keeps memory and a file at every sample."""

    @classmethod
    def wiring(cls, settings):
        return Wiring(writes=["reboiler_duty"])

    def step(self, sample):
        self.kept = getattr(self, "kept", [])
        # By the sample's number, so that it leaks as fast where a busy machine skips samples.
        while len(self.kept) < min(sample.index, 500):
            self.kept.append((b"x" * 300_000, tempfile.TemporaryFile()))  # noqa: SIM115
        return {"reboiler_duty": 350}
