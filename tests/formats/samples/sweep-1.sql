PRAGMA application_id = 1347179351;
PRAGMA user_version = 1;
CREATE TABLE sweep (definition TEXT, started TEXT, plantloop_version TEXT);
CREATE TABLE cases (number INTEGER PRIMARY KEY, is_final INTEGER, row TEXT);
INSERT INTO sweep VALUES ('name = "column"
home = "/lab"
vary = ["plant.parameters.reboiler_heat_capacity=normal(3500,100)"]
draws = 3
seed = 4
over_opcua = false
included = []
checksums = {}
scenario = { plant = { model = "rd_column" }, clock = { duration = 20 } }
', '2026-01-05T10:00:00+00:00', '0.1.0');
INSERT INTO cases VALUES (1, 1, '{"status": "completed", "reason": "", "figures": {"samples": 3, "top_temperature_final": 64.25}, "units": {"top_temperature": "degC"}, "traces": {"time": [0, 10, 20], "top_temperature": [64.2, null, 64.25]}}');
INSERT INTO cases VALUES (3, 0, '{"status": "failed", "reason": "it took longer than 1 s", "figures": {}, "units": {}, "traces": {}}');
