"""Packing, reading and the database's own errors."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from labctl import InputError
from labctl.analysis.data import Trace
from labctl.core.records import StepRecord
from labctl.core.store import Store, codec
from labctl.core.store.migrations import MIGRATIONS, migrate
from labctl.core.store.store import FORMAT

decimals = st.builds(
    lambda n, places: n / 10**places, st.integers(-(10**9), 10**9), st.integers(0, 9)
)


@given(arrays(float, st.integers(0, 40), elements=st.floats() | decimals | st.just(np.nan)))
def test_any_column_is_packed_without_loss(values):
    columns = {
        "a": values,
        "b": np.zeros(len(values)),
        "c": np.round(np.arange(len(values)) / 7, 3),
    }
    unpacked = codec.decode(codec.encode(columns))
    assert all(np.array_equal(unpacked[name], columns[name], equal_nan=True) for name in columns)


def noisy(rows):
    noise, count = np.random.default_rng(0).normal, np.arange(rows)
    return Trace(
        time_s=np.round(count + noise(0, 0.002, rows), 3),
        current_a=np.round(1 + noise(0, 1e-4, rows), 7),
        voltage_v=np.round(3.7 + 0.3 * np.sin(count / 1e3) + noise(0, 1e-4, rows), 6),
        temperature_c=np.round(25 + noise(0, 0.02, rows), 3),
        step=count // 1000 + 1,
        cycle=count // 4000,
        net_charge_ah=np.round(count / 3600, 7),
    )


@pytest.fixture
def store(tmp_path):
    with Store.open(tmp_path, create=True) as opened:
        opened.runs.add("cell", "test", {}, "running")
        yield opened


def test_packed_samples_are_small_and_come_back_by_step(store):
    trace = noisy(100_000)
    with store.transaction():
        store.samples.append(1, trace)
    store.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    assert store.path.stat().st_size / len(trace) < 16
    assert np.array_equal(store.samples.trace(1).current_a, trace.current_a)
    assert np.array_equal(store.samples.trace(1, 9, 10).voltage_v, trace.voltage_v[8000:10_000])


def test_rows_and_chunks_read_as_one_and_a_failed_packing_loses_nothing(store):
    def rows(start, stop):
        return [
            (1, n, 1 + n // 4, 1, float(n), 1.0, 3.5, None, 25.0, 0.0, n == 6, "[3.5, null]")
            for n in range(start, stop)
        ]

    store.samples.add_rows(rows(0, 6))
    with store.transaction():
        store.samples.pack(1)
    store.samples.add_rows(rows(6, 10))
    with pytest.raises(RuntimeError), store.transaction():
        store.samples.pack(1)
        raise RuntimeError
    trace = store.samples.trace(1, 2, 2)
    assert trace.time_s.tolist() == [4, 5, 6, 7]
    assert trace.gap_before.tolist() == [False, False, True, False]
    assert trace.temperature_c is None and trace.cell_voltages_v.shape == (4, 2)
    assert store.samples.count(1) == 10


@pytest.mark.parametrize("buckets", [10, 500])
def test_a_thinned_view_keeps_a_single_spike(store, buckets):
    trace = noisy(50_000)
    trace.voltage_v[31_337] = 9.0
    with store.transaction():
        store.samples.append(1, trace)
    view, _ = store.samples.window(1, -np.inf, np.inf, buckets)
    assert len(view) <= 8 * buckets and view.voltage_v.max() == 9.0


def test_the_format_number_counts_the_migrations(store):
    assert len(MIGRATIONS) == FORMAT


def test_a_new_database_is_what_the_migrations_make_of_an_empty_one(store):
    def contents(connection):
        schema = connection.execute("SELECT type, name, sql FROM sqlite_master").fetchall()
        applied = connection.execute("SELECT id, migration_set, name FROM _sqlite_migrations")
        return sorted(schema, key=str), applied.fetchall()

    with closing(sqlite3.connect(":memory:", isolation_level=None)) as empty:
        migrate(empty)
        migrate(store.connection)  # finds nothing to do
        assert contents(store.connection) == contents(empty)


def test_a_newer_or_damaged_database_is_refused_and_left_alone(tmp_path):
    Store.open(tmp_path, create=True).close()
    path = tmp_path / "labctl.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA user_version = {FORMAT + 1}")
    with pytest.raises(InputError, match="newer labctl"):
        Store.open(tmp_path)
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="Restore a backup"):
        Store.open(tmp_path)
    assert path.read_bytes() == b"not a database" * 100


def test_a_step_is_stored_even_if_it_cannot_be_added_to_its_cycle(store):
    voltages = {"start_voltage_v": float("nan"), "end_voltage_v": float("nan")}
    for number in (1, 2, 3):
        with store.transaction():
            store.steps.add(1, StepRecord(number, 1, "current", 0, 1, 0.5, **voltages))
        voltages = {"start_voltage_v": 3.5, "end_voltage_v": 3.6}
    assert store.steps.count(1) == 3
    assert store.steps.cycle(1, 1)["charge_ah"] == 1.5
