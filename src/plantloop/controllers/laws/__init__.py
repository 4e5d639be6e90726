"""The shipped laws. Each is imported only when a scenario names it."""

LAWS = {
    "pid": "plantloop.controllers.laws.pid:Pid",
}
