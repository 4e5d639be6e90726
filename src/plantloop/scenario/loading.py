"""From a file, a shipped name or a dictionary to a checked scenario."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from plantloop.classes import find_class
from plantloop.controllers.law import Law
from plantloop.errors import ScenarioError
from plantloop.hil.schema import RigTable
from plantloop.plant_server import models
from plantloop.plant_server.engine.journal import POSITION_COLUMNS, columns
from plantloop.plant_server.engine.plan import Plan
from plantloop.plant_server.opcua.endpoint import Endpoint
from plantloop.plant_server.plant import Plant
from plantloop.scenario import tags
from plantloop.scenario.document import Document, locate, override, plain, read_document
from plantloop.scenario.schema import FORMAT, ClockTable, ScenarioFile, ServerTable
from plantloop.scenario.validation import validate
from plantloop.scenario.wiring import Controller, blamed_on, check_together, read_controller

Source = str | os.PathLike[str] | Mapping[str, Any]

MOST_COLUMNS = 1000


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, good for one run: the plant in it has state.

    Attributes:
        origin: The path or shipped name, as the user gave it.
        endpoint: Where to listen, if the scenario says.
        resolved: The scenario with its overrides and every default filled in.
    """

    origin: str
    plan: Plan
    plant: Plant
    controllers: Mapping[str, Controller]
    endpoint: Endpoint | None
    resolved: Document
    rig: RigTable | None

    @property
    def name(self) -> str:
        return Path(self.origin).name.removesuffix(".toml") or "scenario"

    def build_laws(self) -> dict[str, Law]:
        """Build every law, which is the last check of its settings."""
        with _coming_from(self.origin):
            return {
                name: controller.build_law(self.plan.context(controller.plan))
                for name, controller in self.controllers.items()
            }


def load_scenario(source: Source, overrides: Iterable[tuple[str, Any]] = ()) -> Scenario:
    """Read and check a scenario, with ``overrides`` of dotted keys applied in order.

    Raises:
        ScenarioError: With the file, the key and what is wrong.
    """
    origin = "" if isinstance(source, Mapping) else os.fspath(source)
    with _coming_from(origin):
        if isinstance(source, Mapping):
            document, folder = plain(source), Path()
        else:
            path = locate(source)
            document, folder = read_document(path), path.parent
        for key, value in overrides:
            override(document, key, value)
        if isinstance(version := document.get("format"), int) and version > FORMAT:
            raise ScenarioError(f"version {version} needs a newer plantloop", "format")
        return _resolve(validate(ScenarioFile, document, ""), folder, origin)


@contextmanager
def _coming_from(origin: str) -> Iterator[None]:
    try:
        yield
    except ScenarioError as error:
        raise ScenarioError(error.problem, error.key, origin) from error.__cause__


def _resolve(file: ScenarioFile, folder: Path, origin: str) -> Scenario:
    model, reference = find_class(file.plant.model, Plant, models, folder, "plant.model")
    parameters = validate(model.Parameters, file.plant.parameters, "plant.parameters", folder)
    with blamed_on("plant"):
        plant: Plant = model(parameters)
        plant_signals = list(plant.signals)
        defaults = {"sample_time": plant.sample_time, "duration": plant.batch_length}
    clock = validate(ClockTable, defaults | file.clock.model_dump(exclude_none=True), "clock")
    assert clock.sample_time is not None
    noisy = (
        plant.noisy or bool(file.plant.sensors) if file.plant.noise is None else file.plant.noise
    )

    signals = tags.with_sensors(plant_signals, file.plant.sensors, noisy)
    setpoints = [tags.read_setpoint(tag, entry, signals) for tag, entry in file.setpoints.items()]
    signals += [signal for signal, _ in setpoints]
    controllers = [read_controller(table, signals, folder) for table in file.controllers]
    plan = Plan(
        signals=signals,
        sample_time=clock.sample_time,
        moves=_moves(clock.duration, clock.sample_time, clock.batches),
        batches=clock.batches,
        speed=clock.speed if clock.mode == "realtime" else None,
        setpoints={signal.tag: start for signal, start in setpoints},
        controllers=[controller.plan for controller in controllers],
        trips=[
            tags.read_trip(trip, f"safety.trips.{index}", signals)
            for index, trip in enumerate(file.safety.trips)
        ],
        watchdog_samples=file.safety.watchdog_samples,
        lockstep_timeout=clock.lockstep_timeout,
        ready_timeout=clock.ready_timeout,
        seed=file.plant.seed,
    )
    check_together(plan)
    _check_columns(plan)
    changes = [
        tags.read_event(event, f"events.{index}", signals, plan.owners)
        for index, event in enumerate(file.events)
    ]

    resolved = file.model_dump(by_alias=True)
    if file.rig is not None:
        resolved["rig"] = file.rig.model_dump(by_alias=True, exclude_unset=True)
    resolved["plant"].update(
        model=reference, noise=noisy, parameters=parameters.model_dump(by_alias=True)
    )
    resolved.update(
        clock=clock.model_dump(),
        controllers=[controller.table for controller in controllers],
        events=[event.model_dump(exclude_defaults=True) for event in file.events],
    )
    return Scenario(
        origin,
        replace(plan, changes=changes),
        plant,
        {controller.plan.name: controller for controller in controllers},
        _endpoint(file.server),
        plain(resolved),
        file.rig,
    )


def _moves(duration: float | None, sample_time: float, batches: int) -> int | None:
    if duration is None:
        if batches > 1:
            raise ScenarioError("is needed for more than one batch", "clock.duration")
        return None
    ratio = duration / sample_time
    moves = round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-12) else math.floor(ratio)
    if moves < 1:
        raise ScenarioError(f"must be at least one sample, {sample_time:g} s", "clock.duration")
    return moves


def _check_columns(plan: Plan) -> None:
    names = [*POSITION_COLUMNS, *(column.name for column in columns(plan))]
    if len(names) > MOST_COLUMNS:
        raise ScenarioError(f"has {len(names)} values to record; the limit is {MOST_COLUMNS}")
    # SQL does not tell upper from lower case.
    name, count = Counter(name.lower() for name in names).most_common(1)[0]
    if count > 1:
        raise ScenarioError(f"two recorded values would be named '{name}'; rename a tag", "plant")


def _endpoint(server: ServerTable) -> Endpoint | None:
    if server.endpoint is None:
        return None
    endpoint = Endpoint.parse(server.endpoint)
    if not endpoint.is_loopback and not server.insecure:
        raise ScenarioError(
            f"anyone who can reach {endpoint.host} could drive the plant, with no password; "
            "listen on 127.0.0.1, or set server.insecure = true",
            "server.endpoint",
        )
    return endpoint
