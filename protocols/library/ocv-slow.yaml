# yaml-language-server: $schema=../protocol.schema.json
name: ocv-slow
description: Open-circuit voltage from a very slow discharge and charge, whose mean cancels most of the losses.
params:
  rate: {default: "min(C/25, cell.max_charge_current, cell.max_discharge_current)", description: The slow current.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  rest: {default: 2 h, description: The rest before each slow step.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 30 s, voltage: 2 mV}
steps:
  - use: full-charge
    with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
  - purpose: ocv
    steps:
      - Discharge at {rate} until {cell.min_voltage}
      - Rest for {rest}
      - Charge at {rate} until {cell.max_voltage}
