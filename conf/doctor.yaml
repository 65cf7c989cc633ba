defaults:
  - doctor_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu doctor: check each device against the CPU, time it, and print a block for a bug report.

        hpbgpu doctor
        hpbgpu doctor model=runs/de-en input=corpus/dev.de lines=2000
