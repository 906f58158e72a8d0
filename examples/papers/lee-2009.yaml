# yaml-language-server: $schema=../../protocols/protocol.schema.json
name: lee-2009
description: >
  Lee, Kim, Kim and Choi (2009): the rated capacity in up to five tries, then impedance from 1 kHz
  to 10 mHz at every 20% SOC, at 25 degC. The amplitude is assumed: the paper bounds only the
  response, to 50 mV.
steps:
  - chamber: {to: 25 degC, soak: 2 h}
  - repeat: 5
    until: soh >= 100%
    steps:
      - Charge at 1C to 4.2 V then hold until {cell.cutoff_current}
      - Rest for 2 hours
      - do: Discharge at 0.2C until 3.0 V
        purpose: capacity
  - use: eis-soc
    with:
      socs: range(100%, 0%, 20%)
      highest: 1 kHz
      lowest: 10 mHz
      rest: 2 h
      charge_rate: 1C
