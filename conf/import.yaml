defaults:
  - import_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu import: make a model from a Moses hierarchical system.

        hpbgpu import ini=moses/moses.ini model=runs/imported
