"""A cell or a pack that can be driven, swept, aged and damaged."""

import math
import random
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import kernel as k
from .catalogue import CELLS
from .cells import CellModel, scale_datasheet
from .errors import SimulationError, unknown
from .impedance import Arcs, resolve
from .kernel import Array
from .records import BatteryTruth, Segment
from .source import Source, Stop, stop_table
from .spec import BatterySpec, Deviation

ROOM_C = 25.0
_MODES = ("rest", "current", "cccv", "voltage", "power", "resistance")
_PROFILE_MODES = {"current": k.AIM_CURRENT, "power": k.AIM_POWER}
_NOTHING = np.empty((2, 0))
_NO_STOPS = np.empty((0, 3))
_ROWS_AT_ONCE = 4096


def still_air(temperature_c: float) -> Array:
    return np.array([0.0, temperature_c, temperature_c, 1.0, 1.0])


class Battery:
    """`seed` varies the pace of ageing by about 2%, as between cells of one batch."""

    def __init__(self, spec: BatterySpec, seed: int | str = 0) -> None:
        self.spec = spec
        self.model = model = _model_of(spec)
        _check(spec)
        size = spec.parallel if spec.capacity_ah is None else spec.capacity_ah / model.capacity_ah
        self.datasheet = scale_datasheet(model.datasheet, spec.series, size)
        self.datasheet["parallel"] *= spec.parallel
        self._grids = grids = model.grids

        self._cells = np.zeros((spec.series, k.CELL_SIZE))
        for number, cell in enumerate(self._cells, start=1):
            deviation = spec.deviations.get(number, Deviation())
            cell[k.SOC] = spec.soc + deviation.soc
            cell[k.FRESH_AH] = model.capacity_ah * size * deviation.capacity
            cell[k.RESISTANCE_FACTOR] = deviation.resistance / size

        # An 18650 of 10 Wh holds 45 J/K and loses 0.2 W/K in moving air. A pack is ventilated.
        bulk = model.capacity_ah * size * float(model.ocv_v.mean()) / 10
        self._traits = traits = np.zeros(k.TRAITS_SIZE)
        traits[k.HEAT_CAPACITY] = 45 * bulk * spec.series
        traits[k.CONDUCTANCE] = 0.2 * bulk ** (2 / 3) * spec.series
        traits[k.PAIRS] = len(model.rc_ohm)
        traits[k.PACE] = spec.ageing * random.Random(f"ageing/{seed}").uniform(0.98, 1.02)
        traits[k.FADE], traits[k.FADE_CYCLES] = model.fade, model.fade_cycles
        traits[k.HYSTERESIS_RATE] = model.hysteresis_rate if model.hysteresis_v.any() else 0.0
        traits[k.LOW_WALL], traits[k.HIGH_WALL] = grids.low_wall, grids.high_wall
        traits[k.HIGH_WALL_SOC] = model.steep_above_soc
        traits[k.POLARITY], traits[k.SWELL_AFTER] = 1.0, math.inf

        self._state = state = np.zeros(k.STATE_SIZE)
        state[k.TEMPERATURE] = ROOM_C
        state[k.MIN_V :: 2], state[k.MAX_V :: 2] = math.inf, -math.inf
        self._attach(Source())
        self._refresh()

    def run(
        self,
        mode: str,
        setpoint: float = 0.0,
        *,
        voltage_bound_v: float | tuple[float, float] | None = None,
        current_limit_a: float | None = None,
        stops: Sequence[Stop] = (),
        period_s: float | None = None,
        ambient_c: float = ROOM_C,
        most_s: float = 1000 * 3600.0,
        profile: tuple[Sequence[float], Sequence[float]] | None = None,
    ) -> Segment:
        """Run one step to its end, with a row every `period_s` and at both ends.

        "cccv" holds at `voltage_bound_v`; "current", "power" and "resistance" end there. The bound
        is the one that the current drives towards, or (low, high). With `profile`, as (edges from
        0, values), the set-point is multiplied by each value in turn, over and over.
        """
        if (period_s is not None and not period_s > 0) or not 0 <= most_s < math.inf:
            raise SimulationError("A step needs a period above zero, and a finite most_s.")
        limit = math.inf if current_limit_a is None else abs(current_limit_a)
        if profile is None:
            self._attach(_source(mode, setpoint, voltage_bound_v, limit))
        else:
            self._attach(_profile_source(mode, setpoint, voltage_bound_v, limit))
        pieces = _NOTHING if profile is None else _profile_table(*profile)

        duration_s, timed, watched = most_s, None, []
        for index, (quantity, rising, value) in enumerate(stops):
            if quantity != "time_s":
                watched.append(index)
            elif rising and (value < duration_s or (timed is None and value == duration_s)):
                duration_s, timed = max(value, 0.0), index
        ends = [stops[index] for index in watched]
        if mode in ("current", "power", "resistance"):
            ends.append(("held", True, 1.0))

        state, table, air = self._state, stop_table(ends), still_air(ambient_c)
        before, until_s = state.tolist(), state[k.TIME] + duration_s
        chunks: list[Array] = []
        fired = k.ROWS_FULL
        while fired == k.ROWS_FULL:
            rows = np.empty((k.ROW_HEAD + len(self._cells), _ROWS_AT_ONCE if period_s else 3))
            fired, count = self._advance(until_s, air, table, pieces, period_s or math.inf, rows)
            chunks.append(rows[:, 1 if chunks else 0 : count])  # a later one starts with a repeat
        rows = np.concatenate(chunks, axis=1)

        stop = timed if fired < 0 else watched[fired] if fired < len(watched) else None
        ended: Literal["stop", "voltage_bound", "most_s"]
        ended = "stop" if stop is not None else "most_s" if fired < 0 else "voltage_bound"
        after = state.tolist()
        return Segment(
            time_s=rows[0],
            voltage_v=rows[1],
            current_a=rows[2],
            temperature_c=rows[3],
            net_ah=rows[4],
            cell_voltages_v=rows[k.ROW_HEAD :].T,
            charge_ah=after[k.AH_IN] - before[k.AH_IN],
            discharge_ah=after[k.AH_OUT] - before[k.AH_OUT],
            charge_wh=after[k.WH_IN] - before[k.WH_IN],
            discharge_wh=after[k.WH_OUT] - before[k.WH_OUT],
            ended=ended,
            stop=stop,
        )

    def impedance(self, frequency_hz: ArrayLike) -> NDArray[np.complex128]:
        """The spectrum in the present state. Capacitive is negative."""
        frequencies = np.asarray(frequency_hz, dtype=float)
        return np.asarray(np.sum([arcs.impedance(frequencies) for arcs in self._arcs()], axis=0))

    def truth(self) -> BatteryTruth:
        state, cells, arcs = self._state.tolist(), self._cells, self._arcs()
        pairs = range(len(self.model.rc_ohm))
        return BatteryTruth(
            soc=float(cells[:, k.SOC].mean()),
            capacity_ah=float(cells[:, k.AH].min()),
            soh=float(cells[0, k.AH] / cells[0, k.FRESH_AH]),
            cycles=state[k.CYCLES],
            voltage_v=state[k.VOLTAGE],
            ocv_v=float(cells[:, k.OCV].sum()),
            current_a=state[k.CURRENT],
            temperature_c=state[k.TEMPERATURE],
            r0_ohm=float(cells[:, k.RI].sum()),
            ohmic_ohm=sum(cell.ohmic_ohm for cell in arcs),
            film_ohm=sum(cell.film_ohm for cell in arcs),
            rct_ohm=sum(cell.rct_ohm for cell in arcs),
            cdl_f=1 / sum(1 / cell.cdl_f for cell in arcs),
            rc_ohm=tuple(float(cells[:, k.RC_R + j].sum()) for j in pairs),
            rc_tau_s=tuple(float(cells[:, k.RC_TAU + j].mean()) for j in pairs),
            cell_voltages_v=tuple(cells[:, k.CELL_V].tolist()),
            cell_socs=tuple(cells[:, k.SOC].tolist()),
            charge_ah=state[k.AH_IN],
            discharge_ah=state[k.AH_OUT],
            min_voltage_v=state[k.MIN_V],
            max_voltage_v=state[k.MAX_V],
            min_current_a=state[k.MIN_A],
            max_current_a=state[k.MAX_A],
            min_temperature_c=state[k.MIN_C],
            max_temperature_c=state[k.MAX_C],
            min_cell_voltage_v=state[k.MIN_CELL_V],
            max_cell_voltage_v=state[k.MAX_CELL_V],
        )

    def swell(
        self, capacity_loss: float = 0.015, resistance_gain: float = 0.06, after_cycles: float = 0
    ) -> None:
        """Lose these fractions with every cycle, for 20 cycles, once `after_cycles` have run."""
        self._traits[[k.SWELL_AFTER, k.SWELL_LOSS, k.SWELL_GAIN]] = (
            after_cycles,
            capacity_loss,
            resistance_gain,
        )

    def short(self, ohm: float | None = None, series_cell: int = 1) -> None:
        """Put a resistance across a series cell, inside it. The default drains it at C/10."""
        if not 1 <= series_cell <= len(self._cells) or not (ohm is None or ohm > 0):
            raise SimulationError(
                f"A short needs a resistance above zero, and a series cell from 1 to "
                f"{len(self._cells)}."
            )
        cell = self._cells[series_cell - 1]
        cell[k.SHORT_S] = 1 / ohm if ohm else 0.1 * cell[k.FRESH_AH] / self.model.ocv_at(0.5)

    # What follows is shared with `Holder`, which keeps a battery on a bench.

    def _attach(self, source: Source) -> None:
        state = self._state
        self._source = np.array([*source, state[k.TIME], state[k.AH_IN] - state[k.AH_OUT]])
        state[k.DVDT] = math.nan  # unknown until time has passed

    def _refresh(self) -> None:
        self._advance(self._state[k.TIME], still_air(ROOM_C))

    def _advance(
        self,
        until_s: float,
        air: Array,
        stops: Array = _NO_STOPS,
        profile: Array = _NOTHING,
        period_s: float = math.inf,
        rows: Array = _NOTHING,
    ) -> tuple[int, int]:
        grids = self._grids
        return k.advance(
            self._state,
            self._cells,
            self._traits,
            grids.curves,
            grids.circuit,
            self._source,
            profile,
            stops,
            air,
            float(until_s),
            float(period_s),
            rows,
        )

    def _arcs(self) -> list[Arcs]:
        state = self._state.tolist()
        growth = 1 + k.RESISTANCE_PER_LOSS * state[k.LOSS]
        growth += float(self._traits[k.SWELL_GAIN]) * state[k.SWOLLEN]
        room = round((ROOM_C - k.COLDEST_C) / k.GRID_STEP_C)
        reference = float(self._grids.circuit[room, k.CIRCUIT_POINTS // 2, 0])
        return [
            resolve(
                soc=cell[k.SOC],
                temperature_c=state[k.TEMPERATURE],
                ri_ohm=cell[k.RI],
                growth=growth,
                reference_ohm=reference * cell[k.RESISTANCE_FACTOR],
                diffusion=tuple(
                    (cell[k.RC_R + j], cell[k.RC_TAU + j]) for j in range(len(self.model.rc_ohm))
                ),
                volts_per_coulomb=(cell[k.SLOPE] + cell[k.WALL_SLOPE]) / (3600 * cell[k.AH]),
            )
            for cell in self._cells.tolist()
        ]


def _model_of(spec: BatterySpec) -> CellModel:
    if isinstance(spec.model, CellModel):
        return spec.model
    if not isinstance(spec.model, str):
        return CellModel.from_tables(spec.model)
    if spec.model not in CELLS:
        raise unknown("cell model", spec.model, CELLS)
    return CELLS[spec.model]


def _check(spec: BatterySpec) -> None:
    if spec.series < 1 or spec.parallel < 1:
        raise SimulationError("A battery's series and parallel counts must be 1 or more.")
    if not -0.1 <= spec.soc <= 1.2:
        raise SimulationError(f"A battery's soc is a fraction from 0 to 1, not {spec.soc}.")
    if not 0 <= spec.ageing < math.inf:
        raise SimulationError("A battery's ageing is 0 (none), 1 (as published) or more.")
    if spec.capacity_ah is not None and not 0 < spec.capacity_ah < math.inf:
        raise SimulationError("A battery's capacity_ah must be above zero.")
    for number, deviation in spec.deviations.items():
        if number not in range(1, spec.series + 1):
            raise SimulationError(
                f"A deviation names series cell {number!r}; they count from 1 to {spec.series}."
            )
        if not (deviation.capacity > 0 and deviation.resistance > 0 and abs(deviation.soc) <= 1):
            raise SimulationError(
                f"Series cell {number}: resistance and capacity are factors above zero, "
                "and soc is a fraction."
            )


def _source(
    mode: str, setpoint: float, bound: float | tuple[float, float] | None, limit_a: float
) -> Source:
    if mode not in _MODES:
        raise unknown("mode", mode, _MODES)
    if not math.isfinite(setpoint) or (mode == "resistance" and setpoint < 0):
        raise SimulationError(f"A {mode} step cannot have the set-point {setpoint}.")
    if isinstance(bound, tuple):
        bound = bound[1] if setpoint > 0 and mode != "resistance" else bound[0]
    if mode == "voltage":
        return Source.voltage(setpoint, -limit_a, limit_a)
    if mode == "resistance":
        return Source.resistance(setpoint, bound, limit_a)
    if mode == "rest" or setpoint == 0:
        return Source()
    if mode == "power":
        return Source.power(setpoint, bound, limit_a)
    if mode == "cccv" and bound is None:
        raise SimulationError("A cccv step needs the voltage to hold, as voltage_bound_v.")
    return Source.current(setpoint, bound)


def _profile_source(
    mode: str, factor: float, bounds: float | tuple[float, float] | None, limit_a: float
) -> Source:
    if mode not in _PROFILE_MODES:
        raise unknown("mode for a profile", mode, _PROFILE_MODES)
    if bounds is not None and not isinstance(bounds, tuple):
        raise SimulationError("A profile goes both ways: give voltage_bound_v as (low, high).")
    low, high = bounds or (-math.inf, math.inf)
    return Source(_PROFILE_MODES[mode], factor, low, high, -limit_a, limit_a)


def _profile_table(edges_s: Sequence[float], values: Sequence[float]) -> Array:
    if len(values) and len(edges_s) == len(values) + 1:
        table = np.array([edges_s, [*values, 0.0]], dtype=float)
        if np.isfinite(table).all() and table[0, 0] == 0 and (np.diff(table[0]) > 0).all():
            return table
    raise SimulationError("A profile needs times that rise from 0, and one value fewer than times.")
