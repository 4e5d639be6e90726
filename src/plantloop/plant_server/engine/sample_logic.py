"""The scenario's own logic, in the order in which each sample goes through it."""

from plantloop.core.plan import Plan
from plantloop.plant_server.engine.alarms import AlarmList
from plantloop.plant_server.engine.event_schedule import EventSchedule
from plantloop.plant_server.engine.interlocks import ProcessInterlocks
from plantloop.plant_server.engine.leases import Leases
from plantloop.plant_server.engine.ownership import Ownership
from plantloop.plant_server.engine.process_image import ProcessImage
from plantloop.plant_server.engine.sequencer import Sequencer
from plantloop.plant_server.engine.trips import TripLogic


class SampleLogic:
    """The events, trips, interlocks, sequence and alarms. All of them act before any law does."""

    def __init__(
        self, plan: Plan, process: ProcessImage, ownership: Ownership, leases: Leases
    ) -> None:
        self.schedule = EventSchedule(plan, process, ownership)
        self.trips = TripLogic(plan, process, ownership, leases)
        self.interlocks = ProcessInterlocks(plan, process, ownership)
        self.sequencer = Sequencer(plan, process, ownership, self.schedule, self.trips)
        self.alarms = AlarmList(plan, process)
        self._process = process
        self._has_conditions = bool(plan.expressions or plan.sequence)

    def begin_batch(self, batch: int) -> None:
        """Start the events, the sequence and every delay anew."""
        self.interlocks.begin_batch()
        self.schedule.begin_batch(batch)
        self.sequencer.begin_batch()
        self.trips.restart_guards()
        self.alarms.begin_batch()

    def take_sample(self, too_late: bool) -> None:
        """Apply what is due, read the plant, and act on the readings."""
        self.schedule.apply_due(self.trips.tripped)
        self.sequencer.start()
        self._measure(too_late)
        self.trips.check_sample()
        if self._has_conditions:
            self.interlocks.check(is_sample=True)
            self.schedule.apply_conditional(self.trips.tripped)
            self.sequencer.check_sample()
            self.alarms.check_sample()

    def repeat_sample(self) -> None:
        """Read a model at a recorded sample, so that every window and delay regains its state."""
        self._measure(too_late=False)
        self.trips.guard_problems()
        self.interlocks.check(is_sample=True)
        self.alarms.check_sample()

    def check_before_start(self) -> None:
        """Read a plant before its first sample, and check what may keep it from moving."""
        self._process.measure()
        if (hardware := self._process.sources.hardware) is None:
            self.trips.check_limits()
        else:
            self.trips.check_hardware(hardware)
        self.trips.check_conditions()
        self.interlocks.check(is_sample=False)

    def _measure(self, too_late: bool) -> None:
        if self._has_conditions:
            self._process.step_time = self.sequencer.step_time
        self._process.measure(too_late, is_sample=True)
