# yaml-language-server: $schema=../protocol.schema.json
name: full-charge
description: >
  Charge CC-CV by the datasheet, then rest. Where the temperature is not inside the cell's charging
  range, the charge is made at 25 degC and the chamber goes to the temperature afterwards.
params:
  rate: {default: "min(0.5C, cell.max_charge_current)", description: The constant current.}
  rest: {default: 30 min, description: The rest afterwards.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
steps:
  - if: cell.min_charge_temperature < temperature < cell.max_charge_temperature
    then:
      - chamber: {to: temperature, soak: soak}
    else:
      - if: temperature != none
        chamber: {to: 25 degC, soak: soak}
  - charge: rate
    hold: cell.max_voltage
    until: min(cell.cutoff_current, rate / 2)
  - if: not cell.min_charge_temperature < temperature < cell.max_charge_temperature
    chamber: {to: temperature, soak: soak}
  - rest: rest
