"""The built-in cells, from the tables of Song's M.Sc. thesis (Chosun University, 2024)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from .cells import ALWAYS_ASSUMED, CellModel, full_datasheet

# OCV (V), Ri (ohm), Rdiff (ohm) and Cdiff (F) at 0, 10, ... 100% SOC and 25 degC.
_IFR26650 = (
    (2.8655, 0.0358, 0.0568, 357.50),
    (3.2118, 0.0330, 0.0568, 556.23),
    (3.2480, 0.0350, 0.0476, 684.77),
    (3.2759, 0.0352, 0.0442, 817.18),
    (3.2899, 0.0343, 0.0403, 754.93),
    (3.2924, 0.0347, 0.0346, 615.52),
    (3.2989, 0.0349, 0.0362, 509.57),
    (3.3237, 0.0330, 0.0414, 712),
    (3.3311, 0.0345, 0.0343, 822.31),
    (3.3314, 0.0340, 0.0364, 244.95),
    (3.3640, 0.0340, 0.0364, 244.95),
)
_INR18650 = (
    (3.2648, 0.0305, 0.1, 5420),
    (3.4037, 0.0285, 0.0214, 3556),
    (3.5054, 0.0273, 0.0239, 2676),
    (3.5770, 0.0270, 0.0254, 3537),
    (3.6328, 0.0270, 0.0198, 2970),
    (3.7017, 0.0262, 0.0202, 1224),
    (3.8176, 0.0263, 0.0329, 1819),
    (3.8951, 0.0268, 0.0305, 1917),
    (3.9757, 0.0268, 0.0231, 2513),
    (4.0740, 0.0273, 0.0168, 4454),
    (4.1152, 0.0273, 0.0170, 2277),
)
_INR21700 = (
    (3.2102, 0.0141, 0.0394, 1188),
    (3.3921, 0.013, 0.0269, 1591),
    (3.5045, 0.0129, 0.0136, 2142),
    (3.6071, 0.0127, 0.0137, 3076),
    (3.6957, 0.013, 0.0147, 4100),
    (3.7751, 0.0127, 0.0112, 3516),
    (3.8590, 0.0129, 0.0165, 1541),
    (3.9373, 0.0129, 0.0198, 2383),
    (4.0376, 0.0129, 0.0131, 4147),
    (4.0796, 0.0127, 0.01, 5372),
    (4.1264, 0.0127, 0.0125, 1722),
)
_MODULE = (
    (3.1635, 0.0011, 0.0083, 53094),
    (3.3550, 0.0011, 0.0022, 59831),
    (3.4560, 0.0011, 0.0019, 9885),
    (3.5250, 0.0010, 0.0014, 61245),
    (3.5825, 0.0011, 0.0019, 41999),
    (3.6280, 0.0011, 0.0011, 55666),
    (3.6820, 0.0010, 0.0012, 30009),
    (3.7685, 0.0011, 0.0020, 39566),
    (3.8565, 0.0011, 0.0015, 47188),
    (3.9120, 0.0011, 0.0011, 46474),
    (3.9910, 0.0011, 0.0015, 14363),
)

_PUBLISHED = (
    "OCV, Ri, Rdiff and Cdiff at every 10% SOC, at 25 degC",
    "the first capacity",
    "the datasheet's capacity, voltages and currents",
)
_ASSUMED = (
    "every dependence on temperature, and the datasheet's temperature limits",
    "the loss of capacity at high rates",
    *ALWAYS_ASSUMED,
)


def _cell(
    name: str,
    table: Sequence[Sequence[float]],
    first_ah: float,
    datasheet: dict[str, Any],
    aged: tuple[float, int] | None,
    **traits: Any,
) -> CellModel:
    """`aged` is the published capacity after a number of cycles."""
    ocv, ri, rdiff, cdiff = np.array(table).T
    model = CellModel(
        name=name,
        capacity_ah=first_ah,
        soc=np.linspace(0, 1, len(table)),
        temperature_c=np.array([25.0]),
        ocv_v=ocv,
        r0_ohm=ri[None],
        rc_ohm=rdiff[None, None],
        rc_tau_s=(rdiff * cdiff)[None, None],
        hysteresis_v=np.zeros_like(ocv),
        datasheet=datasheet,
        published=_PUBLISHED,
        assumed=("the rate of fade", *_ASSUMED),
        **traits,
    )
    if aged is None:
        return model
    return replace(
        model,
        fade=1 - aged[0] / first_ah,
        fade_cycles=aged[1],
        published=(*_PUBLISHED, f"the capacity after {aged[1]} cycles at 0.5C and 25 degC"),
        assumed=_ASSUMED,
    )


_MODELS = (
    _cell(
        "IFR26650-3400",
        _IFR26650,
        3.4238,
        full_datasheet(3.4, 2.0, 3.65, 3.2, max_discharge_a=10.2, cutoff_a=0.15),
        aged=(3.4025, 70),
        depletion=0.04,
    ),
    _cell(
        "INR18650-29E",
        _INR18650,
        2.655,
        full_datasheet(2.5, 2.5, 4.125, 3.7, max_discharge_a=2.5, cutoff_a=0.0625),
        aged=(2.3963, 470),
        # Spread over the whole first 10%, its Rdiff at empty would make a charging voltage fall.
        foot_soc=0.03,
        depletion=0.04,
    ),
    _cell(
        "INR21700-50S",
        _INR21700,
        4.4096,
        full_datasheet(5.0, 2.5, 4.2, 3.6, max_charge_a=10.0, max_discharge_a=45.0, cutoff_a=0.25),
        aged=(3.9396, 350),
        depletion=0.015,
    ),
    # One of the pack's seven 1S20P modules. It stops at 4 V, short of where its cells are full.
    _cell(
        "LIB-24-A-module",
        _MODULE,
        42.425,
        full_datasheet(
            52.0,
            3.0,
            4.0,
            25.5 / 7,
            max_charge_a=5.0,
            max_discharge_a=15.0,
            cutoff_a=1.25,
            parallel=20,
        ),
        aged=None,
        depletion=0.04,
        steep_above_soc=1.15,
    ),
)

CELLS: Mapping[str, CellModel] = MappingProxyType({model.name: model for model in _MODELS})
