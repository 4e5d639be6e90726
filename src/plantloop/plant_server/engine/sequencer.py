"""Takes each batch through the steps of the scenario's sequence."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from plantloop.core.plan import Plan
from plantloop.core.protection import SequenceStep
from plantloop.plant_server.engine.controller_slot import ControllerSlot
from plantloop.plant_server.engine.event_schedule import EventSchedule
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.engine.trips import TripLogic


class StepProgress(NamedTuple):
    """The place that a batch has reached in the sequence. It is stored.

    Attributes:
        number: The step, from 1; 0 before the first.
        start: The sample at which it began.
        waited: The samples since then at which the plant was tripped.
        timeout_start: The sample from which its time-out counts.
    """

    number: int = 0
    start: int = 0
    waited: int = 0
    timeout_start: int = 0


class Sequencer:
    """Begins a step when the one before has ended, and ends the batch after the last.

    It waits only while the plant is tripped, and on hardware a lost controller trips it. To go on
    would count a purge as done that did not happen, and to wait would leave the step's heater on.
    """

    def __init__(
        self,
        plan: Plan,
        process: ProcessImage,
        ownership: Ownership,
        schedule: EventSchedule,
        trip_logic: TripLogic,
    ) -> None:
        self.progress = StepProgress()
        self._plan = plan
        self._process = process
        self._ownership = ownership
        self._schedule = schedule
        self._trip_logic = trip_logic
        self._held_samples: Counter[str] = Counter()

    @property
    def step(self) -> SequenceStep | None:
        """The present step, if there is one."""
        number = self.progress.number
        return self._plan.sequence[number - 1] if 0 < number <= len(self._plan.sequence) else None

    @property
    def step_time(self) -> float:
        """The simulated seconds for which the present step has run, without its waits."""
        return 0.0 if self.step is None else round(self._samples_run * self._plan.sample_time, 10)

    @property
    def starting_tags(self) -> set[str]:
        """The tags that ``start`` is about to set, or to give back to their controllers."""
        steps = self._plan.sequence
        if not steps or self.progress.number:
            return set()
        released = {name for step in steps for name in step.manual}.difference(steps[0].manual)
        return {*steps[0].values, *self._tags_of(released)}

    def begin_batch(self) -> None:
        """Go back to before the first step."""
        self.progress = StepProgress()

    def start(self) -> None:
        """Begin the first step, unless that has happened in this batch."""
        if self._plan.sequence and not self.progress.number:
            if self._process.batch > 1:
                self._set_manual((name for s in self._plan.sequence for name in s.manual), False)
            self._begin(1)

    def check_sample(self) -> None:
        """End the present step if it is done, or trip if it has timed out."""
        process = self._process
        progress = self.progress
        if (step := self.step) is None:
            return
        if process.sample == progress.start:
            pass  # it lasts at least one sample
        elif self._trip_logic.tripped:
            self.progress = progress._replace(
                waited=progress.waited + 1, timeout_start=process.sample
            )
        elif process.on_hardware and self._ownership.safe_actuators:
            self._trip_logic.trip(f"in step '{step.name}', {self._ownership.lost_owners}")
        elif self._is_done(step):
            self._report_holds(step)
            self._begin(progress.number + 1)
        else:
            self._check_timeout(step)
        if not self._trip_logic.tripped:
            self._held_samples.update(list(process.interlocked))
        if process.is_last_sample and self.step is not None:
            message = f"clock.duration ends the batch in step '{self.step.name}', before it is done"
            process.log_event("warning", "sequence_cut_short", self.step.name, message)

    def repeat(self, name: str) -> SequenceStep:
        """Take a recorded step as the present one, without applying it."""
        index = [step.name for step in self._plan.sequence].index(name)
        self.progress = StepProgress(index + 1, self._process.sample, 0, self._process.sample)
        self._schedule.forget(self._tags_of(self._plan.sequence[index].automatic))
        return self._plan.sequence[index]

    def restore(self, stored: StepProgress) -> None:
        """Take the stored waits, and set the modes of any steps that began after them."""
        if stored[:2] == self.progress[:2]:
            self.progress = stored
        for step in self._plan.sequence[stored.number : self.progress.number]:
            self._set_modes(step)

    @property
    def _samples_run(self) -> int:
        return self._process.sample - self.progress.start - self.progress.waited

    def _is_done(self, step: SequenceStep) -> bool:
        if step.until is None:
            return self._samples_run >= self._plan.samples_in(step.duration or 0)
        return step.until.holds(self._process.inputs.values)

    def _check_timeout(self, step: SequenceStep) -> None:
        passed = self._process.sample - self.progress.timeout_start
        if step.until and step.timeout and passed >= self._plan.samples_in(step.timeout):
            awaited = step.until.with_values(self._process.inputs.values)
            cause = f"step '{step.name}' timed out after {step.timeout:g} s"
            self._trip_logic.trip(f"{cause}: it waits until {awaited}")

    def _report_holds(self, step: SequenceStep) -> None:
        for tag, samples in self._held_samples.items():
            if step.duration and step.values.get(tag) not in (None, self._plan.writable[tag].safe):
                held = f"an interlock held {tag} for {samples * self._plan.sample_time:g} s"
                message = f"step '{step.name}' has had its {step.duration:g} s, but {held} of them"
                self._process.log_event("warning", "step_held", step.name, message)

    def _begin(self, number: int) -> None:
        process = self._process
        steps = self._plan.sequence
        self.progress = StepProgress(number, process.sample, 0, process.sample)
        self._held_samples.clear()
        if (step := self.step) is None:
            process.last_sample = process.sample
            process.log_event("info", "sequence_finished", "", "the sequence has finished")
            return
        process.log_event("info", "step", step.name, f"step {number} of {len(steps)}: {step.name}")
        self._set_modes(step)
        self._schedule.forget(self._tags_of(step.automatic))
        self._schedule.apply(step.values, self._trip_logic.tripped, "the sequence")

    def _set_modes(self, step: SequenceStep) -> None:
        self._set_manual(step.manual, True)
        self._set_manual(step.automatic, False)

    def _set_manual(self, names: Iterable[str], manual: bool) -> None:
        for slot in self._in_charge_for(names):
            if slot.manual != manual:
                self._ownership.set_manual(slot, manual)
                mode = "manual" if manual else "automatic"
                slot.log_event("info", "change", f"is put in {mode} by the sequence")

    def _in_charge_for(self, names: Iterable[str]) -> list[ControllerSlot]:
        """Return these controllers, or the standbys that have taken their tags."""
        tags = self._tags_of(names)
        return [slot for slot in self._ownership if slot.in_charge and slot.tags & tags]

    def _tags_of(self, names: Iterable[str]) -> set[str]:
        return {tag for name in names for tag in self._ownership[name].tags}
