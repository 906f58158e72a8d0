# yaml-language-server: $schema=../protocol.schema.json
name: hppc
description: >
  Hybrid pulse power characterisation: at each SOC a long rest, a discharge pulse, a short rest and
  a charge pulse. The charge pulse is left out at temperatures where the cell may not be charged.
params:
  socs: {default: "range(90%, 10%, 10%)", description: The states of charge.}
  rate: {default: "min(1C, cell.max_discharge_current)", description: The discharge pulse.}
  regen_rate: {default: "min(0.75 * rate, cell.max_charge_current)", description: The charge pulse.}
  pulse: {default: 10 s, description: The length of each pulse.}
  period: {default: 0.5 s, description: The recording period around pulses.}
  relax: {default: 40 s, description: The rest after each pulse.}
  rest: {default: 1 h, description: The rest at each SOC.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  temperatures: {default: none, description: "The chamber's set-points; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 2 mV}
steps:
  - sweep: {temperature: temperatures}
    steps:
      - use: full-charge
        with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
      - sweep: {soc: socs}
        steps:
          - Go to {soc} SOC
          - Rest for {rest}
          - purpose: pulse
            record: {every: period, voltage: 1 mV}
            steps:
              - Discharge at {rate} for {pulse} or until {cell.min_voltage}
              - Rest for {relax}
              - if: temperature == none or cell.min_charge_temperature < temperature < cell.max_charge_temperature
                steps:
                  - Charge at {regen_rate} for {pulse} or until {cell.max_voltage}
                  - Rest for {relax}
