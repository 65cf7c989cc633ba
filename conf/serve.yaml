defaults:
  - serve_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu serve: translate for other programs, by LibreTranslate's protocol. docs/server.md has more.

        hpbgpu serve model=runs/de-en
        hpbgpu serve 'model=[runs/de-en,runs/en-de]' port=8080 suggestions=true
