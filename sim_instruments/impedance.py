"""The small-signal impedance of the same circuit that the integrator steps through time.

A pulse sees Ri at once. A sweep resolves it into an ohmic part, a film arc and a charge-transfer
arc. The slowest RC pair appears as a diffusion tail of the same resistance and mean delay.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_FILM_SHARE, _FILM_TAU_S, _FILM_EXPONENT = 0.17, 1.0e-3, 0.85
_TRANSFER_TAU_S = 0.07  # fresh, at half charge and 25 degC
_TRANSFER_K = 2600.0  # Arrhenius slope of its share: the cold slows it most
_LEAST_DIFFUSION_S = 30.0  # any faster, and the tail would close into a third arc
_INDUCTANCE_S = 1.0e-5  # over Ri


@dataclass(frozen=True)
class Arcs:
    """One series cell: L + R0 + (Rf || CPE) + (Rct || Cdl) + diffusion + the OCV's slope."""

    inductance_h: float
    ohmic_ohm: float
    film_ohm: float
    rct_ohm: float
    cdl_f: float
    pairs: tuple[tuple[float, float], ...]  # ohm and seconds
    volts_per_coulomb: float

    def impedance(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        s = 2j * np.pi * frequency_hz
        total = s * self.inductance_h + self.ohmic_ohm + self.volts_per_coulomb / s
        total += self.film_ohm / (1 + (s * _FILM_TAU_S) ** _FILM_EXPONENT)
        total += self.rct_ohm / (1 + s * self.rct_ohm * self.cdl_f)
        *faster, (ohm, tau_s) = sorted(self.pairs, key=lambda pair: pair[1])
        total += ohm / np.sqrt(1 + 2 * s * max(tau_s, _LEAST_DIFFUSION_S))
        for ohm, tau_s in faster:
            total += ohm / (1 + s * tau_s)
        return np.asarray(total, dtype=np.complex128)


def _transfer_share(soc: float) -> float:
    """Falls from empty to a shallow minimum at 85%, as measured spectra do."""
    return 0.24 + 0.25 * (min(max(soc, 0.0), 1.0) - 0.85) ** 2


def resolve(
    *,
    soc: float,
    temperature_c: float,
    ri_ohm: float,
    aged_ohm: float,
    reference_ohm: float,
    pairs: tuple[tuple[float, float], ...],
    volts_per_coulomb: float,
) -> Arcs:
    """Split `ri_ohm`, of which age has added `aged_ohm`.

    `reference_ohm` is the fresh Ri at half charge and 25 degC.
    """
    share = _transfer_share(soc)
    transfer = share * math.exp(_TRANSFER_K * (1 / (temperature_c + 273.15) - 1 / 298.15))
    unit = (ri_ohm - aged_ohm) / (1 - share + transfer)
    film = _FILM_SHARE * unit + 0.35 * aged_ohm
    rct = transfer * unit + 0.5 * aged_ohm
    return Arcs(
        inductance_h=_INDUCTANCE_S * reference_ohm,
        ohmic_ohm=ri_ohm - film - rct,
        film_ohm=film,
        rct_ohm=rct,
        cdl_f=_TRANSFER_TAU_S / (_transfer_share(0.5) * reference_ohm),
        pairs=pairs,
        volts_per_coulomb=volts_per_coulomb,
    )
