# yaml-language-server: $schema=../protocol.schema.json
name: c-rate
description: "Rate capability: a full charge and a full discharge at each of several rates."
params:
  top_rate: {default: "min(2C, cell.max_discharge_current)", description: The highest of the default rates.}
  rates: {default: "[top_rate / 10, top_rate / 4, top_rate / 2, top_rate]", description: The discharge currents.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  rest: {default: 30 min, description: The rest after each charge and discharge.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 5 mV}
steps:
  - sweep: {rate: rates}
    steps:
      - use: full-charge
        with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
      - do: Discharge at {rate} until {cell.min_voltage}
        purpose: rate
      - Rest for {rest}
