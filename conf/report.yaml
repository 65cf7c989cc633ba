defaults:
  - report_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu report: compare the tested runs in a folder, and write report.md, .json and .html there.

        hpbgpu report runs=runs/de-en
        hpbgpu report runs=runs/de-en baseline=relfreq ter=false output=tables
