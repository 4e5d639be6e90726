"""What the tests of the semibatch reactor share."""

TIMES = [0, 120, 240, 360, 480, 540, 600, 720, 900]
REFERENCES = {
    tag: [list(point) for point in zip(TIMES, values, strict=True)]
    for tag, values in {
        "temperature": [308, 312.5, 316, 318, 318.5, 318.3, 317.6, 315.8, 313],
        "concentration": [0.5, 0.39, 0.29, 0.23, 0.19, 0.16, 0.125, 0.093, 0.07],
    }.items()
}
WARM_WATER = [
    {"at": 300, "disturbances": {"inlet_water_temperature": 304}},
    {"at": 480, "disturbances": {"inlet_water_temperature": 298}},
]
MISMATCH = {"pre_exponential_factor": 1.392e17, "adiabatic_rise": 21, "efficiency_offset": 0.92}
