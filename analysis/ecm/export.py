"""A model as plain tables, for simulators that know only linear circuits."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data import Floats

if TYPE_CHECKING:
    from .model import EcmModel

_LINEARISED_AT_C_RATE = 0.5
_COLDEST_C, _HOTTEST_C = -30.0, 70.0  # tables reach this far, to carry the temperature law


def linear_tables(model: "EcmModel") -> dict[str, Any]:
    """From 0 to 100% SOC, with each pair as it is at 0.5C and the OCV nearest to 25 degC."""
    soc = np.unique(
        np.round(np.clip([*np.linspace(0, 1, 21), *model.ocv_soc, *model.soc], 0, 1), 4)
    )
    fitted = [isotherm.temperature_c for isotherm in model.isotherms]
    temperatures = sorted({_COLDEST_C, *fitted, _HOTTEST_C})
    circuits = [model.circuit(soc, temperature) for temperature in temperatures]
    shares = [each.share_at(_LINEARISED_AT_C_RATE * model.capacity_ah) for each in circuits]
    r_ohm = np.array([each.r_ohm for each in circuits]) * shares
    tau_s = np.array([each.tau_s for each in circuits]) * shares
    usual = model.circuit(soc)
    tables: dict[str, Any] = {
        "capacity_ah": model.capacity_ah,
        "soc": soc.tolist(),
        "temperature_c": temperatures,
        "ocv_v": usual.ocv_v.tolist(),
        "r0_ohm": [each.r0_ohm.tolist() for each in circuits],
        "rc": [
            {"r_ohm": r_ohm[:, pair].tolist(), "tau_s": tau_s[:, pair].tolist()}
            for pair in range(model.pairs)
        ],
        "min_voltage_v": model.min_voltage_v,
        "max_voltage_v": model.max_voltage_v,
    }
    if model.has_hysteresis:
        tables["hysteresis_v"] = usual.hysteresis_v.tolist()
        tables["hysteresis_rate"] = 2 / model.hysteresis_width
    return tables


def write_pybamm_tables(model: "EcmModel", folder: Path) -> None:
    """Write ocv.csv, r0.csv, r1.csv, c1.csv and so on, laid out like PyBaMM's own example cell.

    Each circuit table spans temperature, current and SOC, so the temperature law and the
    saturation go with it. PyBaMM counts discharge as positive, and has no hysteresis.
    """
    fitted = [isotherm.temperature_c for isotherm in model.isotherms]
    temperatures = np.unique(np.round([*np.arange(_COLDEST_C, _HOTTEST_C + 1, 5.0), *fitted]))
    rates = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 10, 20])
    currents = model.capacity_ah * np.concatenate([-rates[::-1], [0.0], rates])
    socs = np.unique(np.round([-0.05, *model.soc, 1.05], 4))
    axes = [axis.ravel() for axis in np.meshgrid(temperatures, currents, socs, indexing="ij")]
    circuit = model.circuit(axes[2], axes[0])
    tables = {"R0 [Ohm]": circuit.r0_ohm}
    for pair, share in enumerate(circuit.share_at(axes[1])):
        tables[f"R{pair + 1} [Ohm]"] = circuit.r_ohm[pair] * share
        tables[f"C{pair + 1} [F]"] = circuit.tau_s[pair] / circuit.r_ohm[pair]

    def write(name: str, header: str, *columns: Floats) -> None:
        rows = np.column_stack(columns)
        np.savetxt(folder / name, rows, "%.7g", ",", header=header, comments="", encoding="utf-8")

    folder.mkdir(parents=True, exist_ok=True)
    soc = np.unique(np.round([-0.05, *model.ocv_soc, 1.05], 5))
    write("ocv.csv", "SoC,OCV [V]", soc, model.circuit(soc).ocv_v)
    for name, values in tables.items():
        write(
            f"{name[:2].lower()}.csv", f"Temperature [degC],Current [A],SoC,{name}", *axes, values
        )
