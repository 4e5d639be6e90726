"""Parameters of the column for a cold start."""

OUTPUTS = ("reaction_temperature", "reboiler_temperature", "top_temperature")
COLD = {f"initial_{tag}": 25 for tag in OUTPUTS} | {
    "initial_heater_power": 0,
    "initial_bed_conversion": 0,
    "initial_reboiler_conversion": 0,
}
