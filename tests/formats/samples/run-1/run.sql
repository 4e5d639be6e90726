PRAGMA application_id = 1347178319;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE calls (
    controller TEXT, batch INTEGER, sample INTEGER, kind TEXT, numbers BLOB, details TEXT
);
CREATE TABLE events (
    batch INTEGER, sample INTEGER, time REAL, level TEXT, kind TEXT, subject TEXT, message TEXT
);
INSERT INTO "events" VALUES(1,0,0.0,'info','attached','reaction','controller ''reaction'' attached');
INSERT INTO "events" VALUES(1,0,0.0,'info','attached','reboiler','controller ''reboiler'' attached');
INSERT INTO "events" VALUES(1,0,0.0,'info','batch_started','','batch 1 started');
INSERT INTO "events" VALUES(1,6,60.0,'info','change','reaction_temperature','the scenario set the set point of reaction_temperature to 63.5 degC');
INSERT INTO "events" VALUES(1,6,60.0,'info','change','reboiler_temperature','the scenario set the set point of reboiler_temperature to 78.5 degC');
INSERT INTO "events" VALUES(1,8,80.0,'info','finished','','the run ended as completed');
CREATE TABLE qualities (
    batch INTEGER, sample INTEGER, tag TEXT, quality TEXT, PRIMARY KEY (batch, sample, tag)
) WITHOUT ROWID;
CREATE TABLE run (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "run" VALUES('header','{"name": "rd-column-pi", "description": "Column under two PI loops, with one set-point step", "model": "rd_column", "mode": "in-process", "speed": null, "sample_time": 10.0, "started": "2026-12-21T07:32:43+00:00", "plantloop_version": "0.1.0", "columns": [["reaction_temperature", "reaction_temperature", "measurement", "degC"], ["reboiler_temperature", "reboiler_temperature", "measurement", "degC"], ["top_temperature", "top_temperature", "measurement", "degC"], ["feed_flow", "feed_flow", "actuator", "ml/min"], ["reboiler_duty", "reboiler_duty", "actuator", "W"], ["feed_temperature", "feed_temperature", "disturbance", "degC"], ["ambient_temperature", "ambient_temperature", "disturbance", "degC"], ["reaction_temperature_setpoint", "reaction_temperature", "setpoint", "degC"], ["reboiler_temperature_setpoint", "reboiler_temperature", "setpoint", "degC"], ["reaction_temperature_true", "reaction_temperature", "true", "degC"], ["reboiler_temperature_true", "reboiler_temperature", "true", "degC"], ["top_temperature_true", "top_temperature", "true", "degC"]]}');
INSERT INTO "run" VALUES('controllers','{"reaction": {"missed_deadlines": 0, "late_answers": 0, "skipped_samples": 0, "clipped": 0, "refused": 0, "bad_inputs": 0}, "reboiler": {"missed_deadlines": 0, "late_answers": 0, "skipped_samples": 0, "clipped": 0, "refused": 0, "bad_inputs": 0}}');
INSERT INTO "run" VALUES('outcome','["completed", ""]');
CREATE TABLE samples (
    batch INTEGER, sample INTEGER, time REAL, "reaction_temperature" REAL, "reboiler_temperature" REAL, "top_temperature" REAL, "feed_flow" REAL, "reboiler_duty" REAL, "feed_temperature" REAL, "ambient_temperature" REAL, "reaction_temperature_setpoint" REAL, "reboiler_temperature_setpoint" REAL, "reaction_temperature_true" REAL, "reboiler_temperature_true" REAL, "top_temperature_true" REAL, PRIMARY KEY (batch, sample)
) WITHOUT ROWID;
INSERT INTO "samples" VALUES(1,0,0.0,63.67,77.69,64.26,2.83759999999999745767e+00,3.5026470588235309833e+02,25.0,25.0,63.7,77.7,63.695144,77.696923,64.242878);
INSERT INTO "samples" VALUES(1,1,10.0,63.7,77.7,64.25,2.89759999999999973141e+00,350.014705882353,25.0,25.0,63.7,77.7,6.36968252194444346531e+01,7.76971131141320512378e+01,6.42428818591535417698e+01);
INSERT INTO "samples" VALUES(1,2,20.0,63.7,77.7,64.25,2.89759999999999973141e+00,350.014705882353,25.0,25.0,63.7,77.7,6.36968337862918332348e+01,7.76972567484455396442e+01,6.42428886704550308186e+01);
INSERT INTO "samples" VALUES(1,3,30.0,63.71,77.73,64.27,2.91839999999999566426e+00,3.49220588235294144402e+02,25.0,25.0,63.7,77.7,6.36968431420858749447e+01,7.7697367104299118524e+01,6.42428940158944072891e+01);
INSERT INTO "samples" VALUES(1,4,40.0,63.72,77.69,64.28,2.93999999999999150901e+00,3.50235294117647242726e+02,25.0,25.0,63.7,77.7,6.36962920007901587391e+01,7.76971614837744226642e+01,64.2428953632585);
INSERT INTO "samples" VALUES(1,5,50.0,63.68,77.7,64.26,2.85839999999999294644e+00,3.49985294117647129032e+02,25.0,25.0,63.7,77.7,6.3695175633769338221e+01,7.76968157285483442811e+01,6.42428880876077670327e+01);
INSERT INTO "samples" VALUES(1,6,60.0,63.72,77.7,64.27,3.35599999999999676347e+00,3.71161764705882319509e+02,25.0,25.0,63.5,78.5,6.36962941011517926872e+01,7.76967497583918884638e+01,6.42428821101442508716e+01);
INSERT INTO "samples" VALUES(1,7,70.0,63.68,77.71,64.23,3.2903999999999986592e+00,3.72073529411764923223e+02,25.0,25.0,63.5,78.5,6.36839887395932677813e+01,7.77026816597754788062e+01,6.42428966363132332179e+01);
INSERT INTO "samples" VALUES(1,8,80.0,63.66,77.75,64.25,3.2903999999999986592e+00,3.72073529411764923223e+02,25.0,25.0,63.5,78.5,6.36739718208673082227e+01,7.77200042178714909377e+01,64.2430730220591);
CREATE TABLE timing (
    batch INTEGER, sample INTEGER,
    wall_time REAL, tick_lateness REAL, loop_latency REAL, missed_deadlines INTEGER,
    PRIMARY KEY (batch, sample)
) WITHOUT ROWID;
INSERT INTO "timing" VALUES(1,0,0.0,0.0,2.08992000011676282156e-04,0);
INSERT INTO "timing" VALUES(1,1,2.57692999980463355313e-04,0.0,4.20719000089775363449e-04,0);
INSERT INTO "timing" VALUES(1,2,0.0006985600000462,0.0,2.98489999977391562424e-04,0);
INSERT INTO "timing" VALUES(1,3,1.01730799997312715277e-03,0.0,3.20060000035482516977e-04,0);
INSERT INTO "timing" VALUES(1,4,1.35954899997159373015e-03,0.0,2.78883000078167242463e-04,0);
INSERT INTO "timing" VALUES(1,5,1.6538109999828520813e-03,0.0,2.38147000004573783371e-04,0);
INSERT INTO "timing" VALUES(1,6,1.90594399998644803417e-03,0.0,3.93869000049562600906e-04,0);
INSERT INTO "timing" VALUES(1,7,0.00231494100000873,0.0,2.46743000047899840865e-04,0);
INSERT INTO "timing" VALUES(1,8,2.57538900007148185977e-03,0.0,NULL,0);
COMMIT;
