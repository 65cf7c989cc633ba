defaults:
  - explain_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu explain: show on one HTML page how sentences were translated. docs/translating.md has more.

        echo "der mann hat das buch gekauft ." | hpbgpu explain model=runs/de-en output=why.html
