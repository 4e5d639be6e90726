"""The state of a loop, derived from its events."""

from plantloop.core.plan import Plan


class LoopState:
    """Follows a loop's events, while it runs or from its record.

    Attributes:
        owners: The controller that last took each tag.
        absent: The controllers that are not connected.
        lost: The owners whose actuators the plant has taken from them.
    """

    def __init__(self, plan: Plan) -> None:
        self._controllers = {each.name: each for each in plan.controllers}
        active = [each for each in plan.controllers if not each.standby]
        self.owners = {tag: each.name for each in active for tag in each.wiring.owned}
        self.absent = set(self._controllers)
        self.lost: set[str] = set()
        self.tripped = False

    def take(self, kind: str, subject: str) -> None:
        """Update the state with an event."""
        match kind:
            case "attached":
                self.absent.discard(subject)
            case "detached" | "failed":
                self.absent.add(subject)
            case "lost":
                self.lost.add(subject)
            case "resumed" | "standby":
                self.lost.discard(subject)
            case "took_over":
                self.owners.update(dict.fromkeys(self._controllers[subject].wiring.owned, subject))
            case "trip" | "reset":
                self.tripped = kind == "trip"

    def is_available(self, name: str) -> bool:
        """Whether a controller is back. One that waits for the next batch to join counts too."""
        is_lost = name in self.lost and self._controllers[name].joins_mid_batch
        return name not in self.absent and not is_lost

    @property
    def unavailable(self) -> list[str]:
        """The controllers that are not back, and the plant if it is tripped, in words."""
        down = [f"controller '{name}'" for name in self._controllers if not self.is_available(name)]
        return [*down, "the tripped plant"] if self.tripped else down
