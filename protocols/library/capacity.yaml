# yaml-language-server: $schema=../protocol.schema.json
name: capacity
description: "Rated capacity: a full charge, a rest and a slow discharge, a few times over."
params:
  cycles: {default: 3, description: The number of measurements.}
  rate: {default: "min(0.2C, cell.max_discharge_current)", description: The discharge current.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  rest: {default: 1 h, description: The rest after each charge and discharge.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 5 mV}
steps:
  - repeat: cycles
    steps:
      - use: full-charge
        with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
      - do: Discharge at {rate} until {cell.min_voltage}
        purpose: capacity
      - Rest for {rest}
