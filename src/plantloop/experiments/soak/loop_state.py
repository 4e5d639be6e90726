"""How a loop stands, as far as its events tell."""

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

    def is_well(self, name: str) -> bool:
        """Whether a controller is back. One that cannot join in mid-batch need only wait."""
        is_lost = name in self.lost and self._controllers[name].joins_mid_batch
        return name not in self.absent and not is_lost

    @property
    def troubles(self) -> list[str]:
        """What is not well, in words."""
        unwell = [f"controller '{name}'" for name in self._controllers if not self.is_well(name)]
        return [*unwell, *(["the tripped plant"] if self.tripped else [])]
