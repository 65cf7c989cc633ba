defaults:
  - import_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu import: make a model from a Moses, cdec or Joshua system.

        hpbgpu import ini=moses/moses.ini model=runs/imported
        hpbgpu import ini=cdec/cdec.ini weights=cdec/weights model=runs/imported
