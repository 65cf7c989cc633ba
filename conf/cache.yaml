defaults:
  - cache_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu cache: list the stages that training has cached, and delete old ones. It is safe beside running jobs.

        hpbgpu cache cache=runs/hpbgpu-cache
        hpbgpu cache model=runs/de-en prune=5GB
