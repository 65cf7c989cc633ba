# @package _global_
# Hydra writes no folders and sets up no logging; the commands do both themselves.
defaults:
  - _self_
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  run:
    dir: ${scratch:}  # a temporary folder
  sweep:
    dir: ${scratch:}
  help:
    footer: ""
    template: |
      ${hydra.help.header}
      Settings, with their defaults:

      ${settings_help:}

      --cfg job prints the settings without running; -m sweeps over comma-separated values.
      --config-name FILE reads settings from a YAML file, and --config-dir DIR adds config groups.
