defaults:
  - learn_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu learn: add corrected pairs to a model, with no retraining. docs/adapting.md has more.

        hpbgpu learn model=runs/de-en data.train=reviewed.tmx
        hpbgpu learn model=runs/de-en                  # list them
        hpbgpu learn model=runs/de-en remove=3,7
        hpbgpu learn model=runs/de-en output=corrections.jsonl
