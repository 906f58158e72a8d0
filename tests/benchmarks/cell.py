"""The made-up cell of the races, and a long test of it. It needs nothing but NumPy."""

import numpy as np

CAPACITY_AH = 2.5
R0_OHM = 0.03
PAIRS = ((0.012, 20.0), (0.018, 300.0))  # ohm and seconds
MIN_V, MAX_V = 3.0, 4.15
SOC = np.linspace(0, 1, 201)


def ocv_v(soc):
    """Steep near empty, with two plateaus that make peaks in dQ/dV."""
    return 3.45 + 0.75 * soc - 0.7 * np.exp(-25 * soc) + 0.025 * np.sin(4 * np.pi * soc)


OCV_V = ocv_v(SOC)


def labctl_model(pairs):
    from labctl.analysis.ecm import EcmModel

    isotherm = {
        "ocv_v": OCV_V.tolist(),
        "r0_ohm": [R0_OHM] * 2,
        "pairs": [{"r_ohm": [ohm] * 2, "tau_s": [tau_s] * 2} for ohm, tau_s in pairs],
        "activation_j_per_mol": 0.0,
    }
    return EcmModel(
        capacity_ah=CAPACITY_AH,
        soc=(0, 1),
        ocv_soc=SOC.tolist(),
        # Twice the same, so that self-heating changes nothing, as in the peers' models.
        isotherms=[isotherm | {"temperature_c": degrees} for degrees in (25.0, 60.0)],
        min_voltage_v=MIN_V,
        max_voltage_v=MAX_V,
    )


def cycling(cycles, rows_per_half, noise_v=2e-4):
    """Charges and discharges at 0.5C of a cell that fades by a fifth, as a cycler logs them."""
    half = np.repeat(np.arange(2 * cycles), rows_per_half)
    progress = np.tile(np.linspace(0, 1, rows_per_half), 2 * cycles)
    charging = half % 2 == 0
    soc = np.where(charging, progress, 1 - progress)
    current = np.where(charging, 0.5, -0.5) * CAPACITY_AH
    charge = soc * CAPACITY_AH * (1 - 0.2 * (half // 2) / cycles)
    interval = 3600 * np.diff(charge, prepend=0) / current
    noise = np.random.default_rng(0).normal(0, noise_v, len(soc))
    return {
        "time_s": np.cumsum(interval),
        "current_a": current,
        "voltage_v": (ocv_v(soc) + current * R0_OHM + noise).round(5),
        "net_charge_ah": charge,
        "step": half + 1,
        "cycle": half // 2 + 1,
    }


def pyprobe_experiment(columns):
    """Gives a function that makes a fresh experiment, since PyProBE's analyses alter theirs."""
    import polars as pl
    from pyprobe.filters import Experiment

    frame = pl.DataFrame(
        {
            "Time [s]": columns["time_s"],
            "Step": 2 - columns["step"] % 2,
            "Event": columns["step"],
            "Current [A]": columns["current_a"],
            "Voltage [V]": columns["voltage_v"],
            "Capacity [Ah]": columns["net_charge_ah"],
        }
    )
    cycles = [(1, 2, int(columns["cycle"][-1]))]
    return lambda: Experiment(lf=frame.lazy(), info={}, cycle_info=cycles)
