"""Noisy traces from the simulated cell, without the wire, for testing the cell models."""

import numpy as np

from labctl.analysis import Spectrum, Trace
from labctl.analysis.eis import fit_spectrum
from labctl.analysis.soc import RandlesModel
from labctl.sim_instruments import Battery, BatterySpec


class Rig:
    """Drives one battery and logs it. `gain` and `offset_a` spoil the current that is logged."""

    def __init__(self, cell="INR18650-29E", soc=1.0, ageing=0.0, seed=0, noise_v=2e-4):
        self.battery = Battery(BatterySpec(cell, soc=soc, ageing=ageing), seed)
        self.sheet = self.battery.datasheet
        self.capacity_ah = self.battery.truth().capacity_ah
        self.ambient_c, self.gain, self.offset_a = 25.0, 1.0, 0.0
        self.now_s, self.steps, self.kinds = 0.0, [], []
        self._noise_v, self._random = noise_v, np.random.default_rng(seed)

    def run(self, mode, setpoint=0.0, seconds=None, period_s=10.0, stops=(), **more):
        stops = [*stops, *([("time_s", True, seconds)] if seconds else [])]
        window = (self.sheet["min_voltage_v"], self.sheet["max_voltage_v"])
        more.setdefault("voltage_bound_v", window)
        done = self.battery.run(
            mode, setpoint, stops=stops, period_s=period_s, ambient_c=self.ambient_c, **more
        )
        rows = len(done.time_s)
        current = done.current_a * self.gain + self.offset_a
        self.steps.append(
            {
                "time_s": self.now_s + done.time_s,
                "current_a": current + self._random.normal(0, 1e-4 * self.capacity_ah, rows),
                "voltage_v": done.voltage_v + self._random.normal(0, self._noise_v, rows),
                "temperature_c": done.temperature_c,
                "ambient_c": np.full(rows, float(self.ambient_c)),
                "step": np.full(rows, len(self.steps) + 1),
            }
        )
        self.kinds.append("profile" if "profile" in more else mode)
        self.now_s += done.time_s[-1]
        return self

    def rest(self, seconds, period_s=10.0):
        return self.run("rest", seconds=seconds, period_s=period_s)

    def pulse(self, c_rate, seconds, period_s=1.0):
        return self.run("current", c_rate * self.capacity_ah, seconds, period_s)

    def charge(self, c_rate=0.5, period_s=30.0):
        cutoff = ("current_a", False, self.sheet["cutoff_a"])
        return self.run("cccv", c_rate * self.capacity_ah, stops=[cutoff], period_s=period_s)

    def cycle(self, c_rate=0.5, rest_s=1800, period_s=30.0):
        self.charge(c_rate, period_s).rest(rest_s, period_s)
        self.run("current", -c_rate * self.capacity_ah, period_s=period_s)
        return self.rest(rest_s, period_s)

    def ocv_test(self):
        """From full: a pulse of 10% and an hour's rest, ten times."""
        self.rest(600)
        for _ in range(10):
            self.pulse(-0.5, 720, period_s=5.0).rest(3600, period_s=5.0)
        return self

    def drive(self, seconds, mean_c=-0.4, spread_c=0.5):
        """A random profile that changes every five seconds."""
        values = self._random.normal(mean_c, spread_c, int(seconds) // 5)
        edges = 5.0 * np.arange(len(values) + 1)
        return self.run("current", self.capacity_ah, seconds, 1.0, profile=(edges, values))

    def randles_model(self):
        """From a spectrum at every 20% SOC, going down from full."""
        fits, frequency = [], np.logspace(4, -2, 49)
        for _ in range(5):
            spectrum = Spectrum(frequency, self.battery.impedance(frequency))
            fits.append({"soc": self.battery.truth().soc, **fit_spectrum(spectrum).parameters})
            self.pulse(-0.5, 1440, period_s=60.0).rest(1800, period_s=60.0)
        return RandlesModel.from_fits(fits)

    def trace(self, first_step=0, last_step=None):
        steps = self.steps[first_step:last_step]
        return Trace(**{name: np.concatenate([step[name] for step in steps]) for name in steps[0]})
