name: incoming
description: The capacity check for newly delivered cells.
record: {every: 30 s}
steps:
  - chamber: {to: 25 degC, soak: 10 min}
  - {charge: 1C, hold: cell.max_voltage, until: C/20}
  - Rest for 10 minutes
  - do: Discharge at 1C until {cell.min_voltage}
    purpose: capacity
