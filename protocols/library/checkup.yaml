# yaml-language-server: $schema=../protocol.schema.json
name: checkup
description: >
  A reference test to repeat through life: a full charge, the capacity, and if asked a resistance
  pulse. It leaves the cell empty.
params:
  rate: {default: "min(0.2C, cell.max_discharge_current)", description: The discharge current.}
  charge_rate: {default: "min(0.5C, cell.max_charge_current)", description: The current of each full charge.}
  rest: {default: 30 min, description: Each rest.}
  pulse_at: {default: none, description: "The SOC of a 10 s discharge pulse; none leaves it out."}
  pulse_rate: {default: "min(1C, cell.max_discharge_current)", description: The pulse's current.}
  temperature: {default: none, description: "The chamber's set-point; none needs no chamber."}
  soak: {default: 2 h, description: The wait at each new temperature.}
record: {every: 10 s, voltage: 5 mV}
steps:
  - use: full-charge
    with: {rate: charge_rate, temperature: temperature, soak: soak, rest: rest}
  - do: Discharge at {rate} until {cell.min_voltage}
    purpose: capacity
  - Rest for {rest}
  - if: pulse_at != none
    steps:
      - Go to {pulse_at} SOC at {charge_rate}
      - Rest for {rest}
      - purpose: pulse
        record: {every: 0.5 s, voltage: 1 mV}
        steps:
          - Discharge at {pulse_rate} for 10 s or until {cell.min_voltage}
          - Rest for 5 min
      - Go to 0% SOC
      - Rest for {rest}
