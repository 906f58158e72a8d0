# yaml-language-server: $schema=../../protocols/protocol.schema.json
name: song-2024-pack
description: >
  Song (M.Sc. thesis, Chosun University, 2024): the 7S20P pack LIB-24-A between 21 and 28 V.
  The ends on single modules are an added precaution, and need scanned module voltages.
params:
  cycles: 3
record: {every: 10 s, voltage: 10 mV}
steps:
  - repeat: cycles
    steps:
      - do: Discharge at 10 A until 21 V
        until: lowest_cell < {cell.min_voltage / cell.series}
      - Rest for 90 minutes
      - charge: 5 A
        hold: 28 V
        until:
          - 1.25 A
          - highest_cell > {cell.max_voltage / cell.series}
        purpose: ic
      - Rest for 90 minutes
