"""The database's schema, as numbered migrations. Never edit or rename a released one."""

import sqlite3
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sqlite_utils import Database

_SET = "labctl"
# As sqlite-utils keeps it.
_RECORD = """CREATE TABLE "_sqlite_migrations" (
   "id" INTEGER PRIMARY KEY,
   "migration_set" TEXT,
   "name" TEXT,
   "applied_at" TEXT
);CREATE UNIQUE INDEX "idx__sqlite_migrations_migration_set_name"
    ON "_sqlite_migrations" ("migration_set", "name")"""


def migrate(connection: sqlite3.Connection) -> None:
    """Apply what is pending, inside the caller's transaction."""
    from sqlite_utils import Database, Migrations

    migrations = Migrations(_SET)
    for name, script in MIGRATIONS.items():
        migrations(name=name)(partial(_execute, script))  # type: ignore[type-var]
    migrations.apply(Database(connection, execute_plugins=False))


def create(connection: sqlite3.Connection) -> None:
    """`migrate` for an empty database, without the half second in which sqlite-utils loads."""
    _execute(_RECORD, connection)
    for name, script in MIGRATIONS.items():
        _execute(script, connection)
        applied = [_SET, name, str(datetime.now(UTC))]
        connection.execute("INSERT INTO _sqlite_migrations VALUES (NULL, ?, ?, ?)", applied)


def _execute(script: str, database: "sqlite3.Connection | Database") -> None:
    for statement in script.split(";"):
        database.execute(statement)


_CYCLE_ACCOUNT = """
ALTER TABLE steps ADD COLUMN mean_current_a REAL;
ALTER TABLE steps ADD COLUMN end_current_a REAL;
ALTER TABLE steps ADD COLUMN uncounted INTEGER NOT NULL DEFAULT 0;
ALTER TABLE steps ADD COLUMN remark TEXT NOT NULL DEFAULT '';
CREATE INDEX runs_by_cell ON runs (cell);
DROP VIEW cycles;
CREATE TABLE cycles (
    run INTEGER NOT NULL REFERENCES runs (id),
    cycle INTEGER NOT NULL,
    started_s REAL NOT NULL,
    ended_s REAL NOT NULL,
    charge_ah REAL NOT NULL,
    discharge_ah REAL NOT NULL,
    charge_wh REAL,
    discharge_wh REAL,
    capacity_ah REAL,
    coulombic_efficiency REAL,
    energy_efficiency REAL,
    mean_charge_v REAL,
    mean_discharge_v REAL,
    current_a REAL,
    temperature_c REAL,
    soh REAL,
    retention REAL,
    opening_ah REAL NOT NULL,
    throughput_ah REAL NOT NULL,
    reason TEXT,
    efficiency_reason TEXT,
    first_step INTEGER NOT NULL,
    last_step INTEGER NOT NULL,
    emptying_step INTEGER,
    charge_mah_g REAL,
    discharge_mah_g REAL,
    capacity_mah_g REAL,
    charge_mah_cm2 REAL,
    discharge_mah_cm2 REAL,
    capacity_mah_cm2 REAL,
    PRIMARY KEY (run, cycle)
) WITHOUT ROWID;
CREATE TABLE cycle_accounts (
    run INTEGER PRIMARY KEY REFERENCES runs (id),
    state TEXT NOT NULL
);
CREATE TABLE expectations (
    run INTEGER NOT NULL REFERENCES runs (id),
    number INTEGER NOT NULL,
    name TEXT NOT NULL,
    outcome TEXT NOT NULL,
    measured TEXT NOT NULL,
    "limit" TEXT NOT NULL,
    reason TEXT NOT NULL,
    value REAL,
    low REAL,
    high REAL,
    dimension TEXT,
    shown_unit TEXT NOT NULL,
    shown_size REAL NOT NULL,
    expression TEXT NOT NULL,
    place TEXT NOT NULL,
    step INTEGER NOT NULL,
    cycle INTEGER NOT NULL,
    time_s REAL NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID
"""

_FIRST_TABLES = """
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    cell TEXT NOT NULL,
    protocol TEXT NOT NULL,
    state TEXT NOT NULL,
    reason TEXT NOT NULL DEFAULT '',
    mode TEXT,
    channel TEXT,
    campaign TEXT,
    ratings TEXT NOT NULL,
    params TEXT NOT NULL DEFAULT '{}',
    instruments TEXT NOT NULL DEFAULT '{}',
    metadata TEXT NOT NULL DEFAULT '{}',
    version TEXT NOT NULL,
    predicted_s REAL,
    submitted_unix_s REAL NOT NULL,
    not_before_unix_s REAL,
    recurrence TEXT,
    started_unix_s REAL,
    ended_unix_s REAL
);
CREATE INDEX runs_by_state ON runs (state);
CREATE TABLE programs (
    run INTEGER NOT NULL REFERENCES runs (id),
    revision INTEGER NOT NULL,
    unix_s REAL NOT NULL,
    note TEXT NOT NULL,
    program TEXT NOT NULL,
    PRIMARY KEY (run, revision)
);
CREATE TABLE models (
    run INTEGER NOT NULL REFERENCES runs (id),
    method TEXT NOT NULL,
    model TEXT NOT NULL,
    PRIMARY KEY (run, method)
);
CREATE TABLE progress (
    run INTEGER PRIMARY KEY REFERENCES runs (id),
    updated_unix_s REAL NOT NULL,
    live TEXT NOT NULL,
    position TEXT NOT NULL
);
CREATE TABLE steps (
    run INTEGER NOT NULL REFERENCES runs (id),
    number INTEGER NOT NULL,
    cycle INTEGER NOT NULL,
    kind TEXT NOT NULL,
    started_s REAL NOT NULL,
    ended_s REAL NOT NULL,
    charge_ah REAL NOT NULL,
    discharge_ah REAL NOT NULL,
    charge_wh REAL NOT NULL,
    discharge_wh REAL NOT NULL,
    setpoint REAL,
    start_voltage_v REAL,
    end_voltage_v REAL,
    start_soc REAL,
    end_soc REAL,
    temperature_c REAL,
    capacity_ah REAL,
    purpose TEXT NOT NULL,
    text TEXT NOT NULL,
    end_reason TEXT NOT NULL,
    interrupted INTEGER NOT NULL,
    variables TEXT NOT NULL,
    analyses TEXT,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;
CREATE VIEW cycles AS
    SELECT run, cycle, min(started_s) AS started_s, max(ended_s) AS ended_s,
        sum(charge_ah) AS charge_ah, sum(discharge_ah) AS discharge_ah,
        sum(charge_wh) AS charge_wh, sum(discharge_wh) AS discharge_wh,
        max(capacity_ah) AS capacity_ah
    FROM steps GROUP BY run, cycle;
CREATE TABLE samples (
    run INTEGER NOT NULL REFERENCES runs (id),
    row INTEGER NOT NULL,
    step INTEGER NOT NULL,
    cycle INTEGER NOT NULL,
    time_s REAL NOT NULL,
    current_a REAL,
    voltage_v REAL,
    temperature_c REAL,
    ambient_c REAL,
    net_charge_ah REAL,
    gap_before INTEGER NOT NULL,
    cell_voltages_v TEXT,
    PRIMARY KEY (run, row)
) WITHOUT ROWID;
CREATE TABLE chunks (
    run INTEGER NOT NULL REFERENCES runs (id),
    first_row INTEGER NOT NULL,
    rows INTEGER NOT NULL,
    first_step INTEGER NOT NULL,
    last_step INTEGER NOT NULL,
    first_s REAL NOT NULL,
    last_s REAL NOT NULL,
    outline BLOB NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (run, first_row)
);
CREATE INDEX chunks_by_step ON chunks (run, last_step, first_step);
CREATE INDEX chunks_by_time ON chunks (run, last_s, first_s, rows);
CREATE TABLE spectra (
    run INTEGER NOT NULL REFERENCES runs (id),
    step INTEGER NOT NULL,
    soc REAL,
    temperature_c REAL,
    amplitude_a REAL,
    amplitude_v REAL,
    labels TEXT NOT NULL,
    frequency_hz TEXT NOT NULL,
    real_ohm TEXT NOT NULL,
    imaginary_ohm TEXT NOT NULL,
    PRIMARY KEY (run, step)
);
CREATE TABLE analysis_queue (
    run INTEGER NOT NULL REFERENCES runs (id),
    step INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (run, step)
) WITHOUT ROWID;
CREATE TABLE results (
    run INTEGER NOT NULL REFERENCES runs (id),
    method TEXT NOT NULL,
    step INTEGER NOT NULL,
    cycle INTEGER NOT NULL,
    time_s REAL NOT NULL,
    stored_unix_s REAL NOT NULL,
    error TEXT,
    result TEXT NOT NULL,
    curves TEXT NOT NULL,
    PRIMARY KEY (run, method, step)
);
CREATE TABLE analysis_state (
    run INTEGER NOT NULL REFERENCES runs (id),
    method TEXT NOT NULL,
    state TEXT NOT NULL,
    PRIMARY KEY (run, method)
);
CREATE TABLE published (
    run INTEGER NOT NULL REFERENCES runs (id),
    name TEXT NOT NULL,
    value REAL,
    PRIMARY KEY (run, name)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    unix_s REAL NOT NULL,
    run INTEGER REFERENCES runs (id),
    time_s REAL,
    kind TEXT NOT NULL,
    severity TEXT NOT NULL,
    message TEXT NOT NULL,
    evidence TEXT NOT NULL,
    acknowledged_unix_s REAL
);
CREATE INDEX events_by_run ON events (run);
CREATE INDEX open_alarms ON events (id) WHERE severity = 'alarm' AND acknowledged_unix_s IS NULL;
CREATE TABLE commands (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    unix_s REAL NOT NULL,
    run INTEGER NOT NULL REFERENCES runs (id),
    action TEXT NOT NULL,
    arguments TEXT NOT NULL,
    done INTEGER NOT NULL DEFAULT 0,
    refusal TEXT
);
CREATE INDEX open_commands ON commands (id) WHERE NOT done;
CREATE TABLE instruments (
    name TEXT PRIMARY KEY,
    updated_unix_s REAL NOT NULL,
    health TEXT NOT NULL
)
"""

MIGRATIONS = {"m001_first_tables": _FIRST_TABLES, "m002_cycle_account": _CYCLE_ACCOUNT}
