"""The sample engine on a clock that the test moves by hand, with the test as its controllers."""

from plantloop import Plant, Signal, Wiring
from plantloop.core.hardware import CONFIRMED, Hardware
from plantloop.core.messages import OutputMessage, PrepareMessage, ReadyMessage
from plantloop.core.plan import ControllerPlan, Plan
from plantloop.plant_server.engine.engine import Engine
from plantloop.plant_server.engine.operator_commands import OperatorCommands
from plantloop.plant_server.engine.records import (
    LawCall,
    MemoryRecord,
    RunEvent,
    SampleRow,
    columns,
)

SIGNALS = (
    Signal("level", "measurement", "m", (0, 10)),
    Signal("heat", "measurement", "K", (0, 100)),
    Signal("pump", "actuator", "%", (0, 100), initial=40, safe=0),
    Signal("valve", "actuator", "%", (0, 100), initial=50, safe=100),
    Signal("rain", "disturbance", "mm", (0, 5), initial=1),
)
SETPOINTS = (Signal("level", "setpoint", "m", (0, 10)), Signal("target", "setpoint", "K", (0, 90)))

PUMPER = ControllerPlan("pumper", Wiring(["level"], ["level"], ["pump"]))
MASTER = ControllerPlan("master", Wiring(["level"], ["level"], ["target"]))
SLAVE = ControllerPlan("slave", Wiring(["heat"], ["target"], ["valve"]))


class FakePlant(Plant):
    """Reads whatever the test says, and remembers what acted in each sample."""

    signals = SIGNALS
    sample_time = 10.0

    def __init__(self):
        self.readings = {"level": 1.0, "heat": 20.0}
        self.inputs = {}
        self.acted = []
        self.resets = []

    def reset(self, batch):
        self.resets.append(batch)

    def apply(self, inputs):
        self.inputs = dict(inputs)

    def measure(self):
        return self.readings

    def advance(self, seconds):
        self.acted.append(self.inputs)


class FakeHardware(FakePlant, Hardware):
    """Hardware on which everything but the rain is wired."""

    wired = ("level", "heat", "pump", "valve")
    raised = None
    status = CONFIRMED
    step = 0

    def __init__(self):
        super().__init__()
        self.extremes = {}

    def output_status(self):
        return self.status

    def applied_value(self, tag, value):
        return round(value / self.step) * self.step if self.step else value

    def take_extremes(self):
        extremes, self.extremes = self.extremes, {}
        return extremes

    def alarm(self):
        return self.raised

    def acknowledge(self):
        self.raised = None

    def open(self): ...

    def close(self): ...

    def make_safe(self): ...

    def heartbeat(self): ...

    def take_events(self): ...


class FakeClient:
    def __init__(self, who):
        self.who = who


OPERATOR = FakeClient("the operator")


class EngineBench:
    """In realtime, which is the default here, a period is one second."""

    def __init__(
        self, *controllers, plant=None, hardware=None, resume_state=None, start=True, **plan
    ):
        defaults = {
            "signals": SIGNALS + SETPOINTS,
            "sample_time": 10.0,
            "speed": 10.0,
            "setpoints": {"level": 2.0, "target": 30.0},
        }
        defaults["source"] = "rig" if hardware else "model"
        self.plan = Plan(controllers=controllers, **defaults | plan)
        self.rig = hardware
        self.plant = plant or FakePlant()
        self.now = 100.0
        self.rows, self.events, self.learnt = [], [], []
        self.engine = Engine(self.plan, self.plant, self._keep, hardware, resume_state)
        self.operator = OperatorCommands(self.engine)
        self._wirings = {each.name: each.wiring for each in controllers}
        if start:
            for name in self._wirings:
                self.join(name)
            self.wait(0)

    def _keep(self, entry):
        if not isinstance(entry, LawCall):
            {SampleRow: self.rows, RunEvent: self.events, MemoryRecord: self.learnt}[
                type(entry)
            ].append(entry)

    def join(self, name, **profiles):
        self.engine.attach(name, self._wirings[name], self.now)
        self.get_ready(name, **profiles)

    def get_ready(self, name, **profiles):
        prepare = self.engine.collect(name)
        assert isinstance(prepare, PrepareMessage)
        self.engine.receive(name, ReadyMessage(prepare.batch, profiles), self.now)

    def wait(self, seconds):
        """Let time pass, with every tick on time."""
        end = self.now + seconds
        while (due := self.engine.next_tick()) <= end:
            self.now = max(self.now, due)
            self.engine.tick(self.now)
        self.now = end

    def stall(self, seconds):
        """Let time pass without a tick, and then catch up."""
        self.now += seconds
        self.wait(0)

    def answer(self, name, **values):
        """Collect a controller's sample message, answer it, and return it."""
        sent = self.engine.collect(name)
        self.reply(name, sent, **values)
        return sent

    def reply(self, name, sent, **values):
        values = values if sent.role == "act" else {}
        self.engine.receive(name, OutputMessage(sent.batch, sent.sample, values), self.now)

    def write(self, tag, value, client=OPERATOR):
        self.operator.write(tag, value, client, self.now)

    def reset(self):
        self.operator.reset(OPERATOR)

    def run(self, samples, **answers):
        """For so many samples, have each named controller answer with its values."""
        sent_by_name = {}
        for _ in range(samples):
            for _ in range(2):  # the second round is for a slave that was named before its master
                for name, values in answers.items():
                    if self.engine.has_message(name):
                        sent_by_name[name] = self.answer(name, **values)
            self.wait(1)
        return sent_by_name

    def column(self, name):
        index = [column.name for column in columns(self.plan)].index(name)
        return [row.values[index] for row in self.rows]

    def happened(self, kind) -> list[RunEvent]:
        return [event for event in self.events if event.kind == kind]
