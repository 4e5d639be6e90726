"""The engine keeps its promises whatever happens in whatever order."""

import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from plantloop import Wiring
from plantloop.core.hardware import HardwareAlarm
from plantloop.core.messages import OutputMessage, PrepareMessage, ReadyMessage, SampleMessage
from plantloop.core.plan import ControllerPlan, TripLimit
from plantloop.plant_server.engine.errors import RefusedError

from support.engine_bench import MASTER, OPERATOR, PUMPER, SLAVE, EngineBench, FakeHardware

CONTROLLERS = {
    each.name: each
    for each in (
        *(PUMPER, SLAVE, MASTER),
        ControllerPlan("both", Wiring(["heat"], [], ["pump", "valve"]), standby=True),
        ControllerPlan("late", PUMPER.wiring, every=2, standby=True, joins_mid_batch=False),
    )
}
SAFE = {"pump": 0, "valve": 100}
names = st.sampled_from(list(CONTROLLERS))
numbers = st.sampled_from([-1e9, 0.0, 33.0, 66.0, 1e9, math.nan, math.inf])


class Machine(RuleBasedStateMachine):
    @initialize(on_rig=st.booleans(), lockstep=st.booleans())
    def start(self, on_rig, lockstep):
        self.rig = FakeHardware()
        self.bench = EngineBench(
            *CONTROLLERS.values(),
            hardware=self.rig if on_rig else None,
            speed=None if lockstep and not on_rig else 10.0,
            lockstep_timeout=1,
            ready_timeout=1,
            moves=12,
            batches=10**6,
            trips=[TripLimit("heat", above=80)],
            manual_timeout=4,
        )
        self.engine = self.bench.engine
        self.in_hand = {}
        self.tripped = False
        self.held_safe = set()

    def attempt(self, action, *arguments):
        try:
            action(*arguments)
        except RefusedError:
            return False
        return True

    def reply(self, name, message, value):
        if isinstance(message, PrepareMessage):
            self.engine.receive(name, ReadyMessage(message.batch, {}), self.bench.now)
        elif isinstance(message, SampleMessage):
            # It answers with values even when only asked to follow.
            values = dict.fromkeys(CONTROLLERS[name].wiring.writes, value)
            slot, before = self.engine.ownership[name], self.applied()
            may_move = slot.tags if slot.in_charge and not slot.manual else ()
            self.engine.receive(
                name, OutputMessage(message.batch, message.sample, values), self.bench.now
            )
            assert all(self.applied()[tag] == before[tag] for tag in SAFE if tag not in may_move)

    def applied(self):
        return (self.rig if self.engine.process.on_hardware else self.bench.plant).inputs

    def advance(self, seconds):
        self.bench.now += seconds
        self.engine.heartbeat(self.bench.now)
        for _ in range(3):
            self.engine.tick(self.bench.now)

    @rule(silent=st.sets(names, max_size=2), value=numbers, samples=st.integers(1, 4))
    def work(self, silent, value, samples):
        for _ in range(samples):
            for name in [*CONTROLLERS] * 3:
                if name not in silent and self.engine.ownership[name].attached:
                    self.reply(name, self.engine.collect(name), value)
            self.advance(1)

    @rule(seconds=st.sampled_from([0, 0.5, 1, 5]))
    def wait(self, seconds):
        self.advance(seconds)

    @rule(name=names, value=numbers)
    def answer_late(self, name, value):
        if self.engine.ownership[name].attached:
            self.reply(name, self.in_hand.pop(name, None), value)
            self.in_hand[name] = self.engine.collect(name)

    @rule(name=names, failure=st.sampled_from(["", "raised"]))
    def come_or_go(self, name, failure):
        self.in_hand.pop(name, None)
        if self.engine.ownership[name].attached:
            self.engine.detach(name, self.bench.now, failure)
        else:
            self.engine.attach(name, CONTROLLERS[name].wiring, self.bench.now)

    @rule(name=names)
    def hand_over(self, name):
        self.attempt(self.bench.operator.hand_over, name, OPERATOR)

    @rule(name=names, manual=st.booleans())
    def set_manual(self, name, manual):
        if self.attempt(self.bench.operator.set_manual, name, manual, OPERATOR, self.bench.now):
            self.held_safe -= self.engine.ownership[name].tags

    @rule(tag=st.sampled_from(list(SAFE)), value=numbers)
    def write(self, tag, value):
        self.attempt(self.bench.write, tag, value)

    @rule(tag=st.sampled_from(["heat", "level"]), value=st.sampled_from([5.0, 5.0, 90.0, math.nan]))
    def read(self, tag, value):
        self.rig.readings[tag] = self.bench.plant.readings[tag] = value

    @rule(
        alarm=st.sampled_from(
            [None, None, HardwareAlarm("silent", True), HardwareAlarm("watchdog", False)]
        )
    )
    def alarm(self, alarm):
        self.rig.raised = alarm

    @precondition(lambda self: self.bench.plan.speed)
    @rule()
    def swap(self):
        on_rig = self.engine.process.on_hardware
        self.engine.request_swap(*(("model", None) if on_rig else ("rig", self.rig)))

    @rule()
    def stop(self):
        self.bench.operator.stop(OPERATOR)

    @rule()
    def reset(self):
        if self.attempt(self.bench.reset):
            self.tripped, self.held_safe = False, set()

    @invariant()
    def the_run_goes_on(self):
        assert self.engine.outcome is None

    @invariant()
    def never_two_owners(self):
        tags = [tag for slot in self.engine.ownership if slot.in_charge for tag in slot.tags]
        assert len(tags) == len(set(tags))

    @invariant()
    def never_a_move_out_of_range(self):
        assert all(0 <= self.applied()[tag] <= 100 for tag in SAFE)

    @invariant()
    def never_a_trip_that_clears_itself(self):
        self.tripped |= self.engine.state == "tripped"
        if self.tripped:
            assert self.engine.state == "tripped"
            assert SAFE.items() <= self.applied().items()

    @invariant()
    def an_actuator_without_a_working_owner_is_safe(self):
        assert all(self.applied()[tag] == SAFE[tag] for tag in self.engine.ownership.safe_actuators)

    @invariant()
    def hardware_never_restarts_by_itself(self):
        if self.engine.process.on_hardware:
            self.held_safe.update(self.engine.ownership.safe_actuators)
            assert all(self.rig.inputs[tag] == SAFE[tag] for tag in self.held_safe)
        else:
            self.held_safe = set()
            assert not self.rig.inputs or SAFE.items() <= self.rig.inputs.items()

    @invariant()
    def no_sample_is_missing_or_doubled(self):
        assert [row.sample for row in self.bench.rows] == [
            k % 13 for k in range(len(self.bench.rows))
        ]


TestAnyOrder = Machine.TestCase
TestAnyOrder.settings = settings(max_examples=150, stateful_step_count=50)
