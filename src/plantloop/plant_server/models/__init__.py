"""The shipped models. Each is imported only when a scenario names it."""

MODELS = {
    "rd_column": "plantloop.plant_server.models.rd_column:ReactiveDistillationColumn",
}
