defaults:
  - export_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu export: write a model as a Moses system. docs/other-tools.md has more.

        hpbgpu export model=runs/de-en output=moses-de-en
        hpbgpu export model=runs/de-en output=moses-test input=test.de   # only the rules it can use
