"""The small-signal impedance of the same circuit that the integrator steps through time.

A pulse sees Ri at once. A sweep resolves it into an ohmic part, a film arc and a charge-transfer
arc. Each RC pair appears as finite diffusion with the same resistance and the same mean delay.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_FILM_SHARE, _FILM_TAU_S, _FILM_EXPONENT = 0.17, 1.0e-3, 0.85
_TRANSFER_TAU_S = 0.07  # fresh, at half charge and 25 degC
_TRANSFER_K = 2600.0  # Arrhenius slope of its share: the cold slows it most
_INDUCTANCE_S = 1.0e-5  # over Ri


@dataclass(frozen=True)
class Arcs:
    """One series cell: L + R0 + (Rf || CPE) + (Rct || Cdl) + diffusion + the OCV's slope."""

    inductance_h: float
    ohmic_ohm: float
    film_ohm: float
    rct_ohm: float
    cdl_f: float
    diffusion: tuple[tuple[float, float], ...]  # ohm and seconds
    volts_per_coulomb: float

    def impedance(self, frequency_hz: NDArray[np.float64]) -> NDArray[np.complex128]:
        s = 2j * np.pi * frequency_hz
        total = s * self.inductance_h + self.ohmic_ohm + self.volts_per_coulomb / s
        total += self.film_ohm / (1 + (s * _FILM_TAU_S) ** _FILM_EXPONENT)
        total += self.rct_ohm / (1 + s * self.rct_ohm * self.cdl_f)
        for ohm, tau_s in self.diffusion:
            root = np.sqrt(3 * s * tau_s)
            total += ohm * np.tanh(root) / root
        return np.asarray(total, dtype=np.complex128)


def _transfer_share(soc: float) -> float:
    """Falls from empty to a shallow minimum at 85%, as measured spectra do."""
    return 0.24 + 0.25 * (min(max(soc, 0.0), 1.0) - 0.85) ** 2


def resolve(
    *,
    soc: float,
    temperature_c: float,
    ri_ohm: float,
    growth: float,
    reference_ohm: float,
    diffusion: tuple[tuple[float, float], ...],
    volts_per_coulomb: float,
) -> Arcs:
    """Split `ri_ohm`, which age has multiplied by `growth`.

    `reference_ohm` is the fresh Ri at half charge and 25 degC.
    """
    share = _transfer_share(soc)
    transfer = share * math.exp(_TRANSFER_K * (1 / (temperature_c + 273.15) - 1 / 298.15))
    fresh = ri_ohm / growth
    unit = fresh / (1 - share + transfer)
    film = _FILM_SHARE * unit + 0.35 * (ri_ohm - fresh)
    rct = transfer * unit + 0.5 * (ri_ohm - fresh)
    return Arcs(
        inductance_h=_INDUCTANCE_S * reference_ohm,
        ohmic_ohm=ri_ohm - film - rct,
        film_ohm=film,
        rct_ohm=rct,
        cdl_f=_TRANSFER_TAU_S / (_transfer_share(0.5) * reference_ohm),
        diffusion=diffusion,
        volts_per_coulomb=volts_per_coulomb,
    )
