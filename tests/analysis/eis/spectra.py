"""Made-up spectra, computed without the code under test."""

import numpy as np

from labctl.analysis import Spectrum

# Lee, Kim, Kim and Choi (2009), tables 1 to 3: Rct in milliohm and Cdl in farad.
PAPER_SOC = (0.2, 0.4, 0.6, 0.8, 1.0)
PAPER = {
    "BNK": ((93.5, 80.0, 50.0, 40.7, 52.6), (2.74, 2.69, 2.65, 2.67, 2.48)),
    "Aenergy": ((96.4, 63.4, 46.7, 36.4, 37.5), (3.27, 3.26, 3.23, 3.42, 3.41)),
    "Sony": ((105.0, 63.1, 55.7, 51.3, 58.1), (4.40, 4.47, 4.19, 4.20, 4.57)),
}
PAPER_HZ = np.geomspace(1e3, 1e-2, 51)
SWEEP = "eis: {from: 10 kHz, to: 10 mHz, points_per_decade: 8, amplitude: 50 mA}"

# The paper prints only Rct and Cdl. The rest is assumed, with the film arc above 20 Hz.
POUCH = {
    "l0_h": 2e-7,
    "r0_ohm": 0.075,
    "rf_ohm": 0.02,
    "qf": 0.25,
    "nf": 0.8,
    "rct_ohm": 0.05,
    "cdl_f": 2.65,
    "sigma": 0.004,
}


def randles(frequency_hz, l0_h, r0_ohm, rf_ohm, qf, nf, rct_ohm, cdl_f, sigma):
    w = 2 * np.pi * frequency_hz
    film = rf_ohm / (1 + rf_ohm * qf * (1j * w) ** nf)
    transfer = rct_ohm / (1 + 1j * w * rct_ohm * cdl_f)
    return 1j * w * l0_h + r0_ohm + film + transfer + sigma * (1 - 1j) / np.sqrt(w)


def noisy(impedance, noise, seed=0):
    """`noise` is the standard deviation of each part, as a share of |Z|."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, len(impedance)))
    return impedance + noise * np.abs(impedance) * (real + 1j * imaginary)


def pouch(noise=0.0, seed=0, frequency_hz=PAPER_HZ, soc=None, temperature_c=None, **changes):
    impedance = noisy(randles(frequency_hz, **(POUCH | changes)), noise, seed)
    return Spectrum(frequency_hz, impedance, soc, temperature_c)


def paper_points(cell):
    """SOC, Rct in ohm and Cdl."""
    return [(soc, r / 1e3, c) for soc, r, c in zip(PAPER_SOC, *PAPER[cell], strict=True)]


def paper_tau(cell):
    return [rct * cdl for _, rct, cdl in paper_points(cell)]


def cell_at(soc, temperature_c=25.0, cell=0, seed=0):
    """A cell type whose tau turns at 60% SOC, and whose cells differ in R0 and Rf."""
    own = np.random.default_rng(cell).uniform(0.9, 1.1, 2)
    cold = np.exp((25 - temperature_c) / 30)
    return pouch(
        noise=0.001,
        seed=[cell, seed, round(soc * 1000), round(temperature_c + 100)],
        soc=soc,
        temperature_c=temperature_c,
        r0_ohm=0.075 * own[0],
        rf_ohm=0.02 * own[1],
        rct_ohm=0.04 * (1 + 3 * (soc - 0.6) ** 2) * cold,
        sigma=0.004 * (1.5 - soc),
    )


def write_table(path, spectra, **labels):
    """A plain table; each keyword is a column with one value for each spectrum."""
    lines = [",".join([*labels, "Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm"])]
    for index, spectrum in enumerate(spectra):
        own = [str(column[index]) for column in labels.values()]
        for f, z in zip(spectrum.frequency_hz, spectrum.impedance_ohm, strict=True):
            lines.append(",".join([*own, f"{f:.8g},{z.real:.8g},{z.imag:.8g}"]))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
