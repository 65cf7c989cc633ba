# The defaults are in hpbgpu/settings/. Anything set here takes their place.
defaults:
  - train_settings
  - common
  - _self_
  - data: null
  - experiment: null

hydra:
  help:
    header: |
      hpbgpu train: train and tune a model on a parallel corpus.

        hpbgpu train data.train=corpus/train data.dev=corpus/dev data.test=corpus/test \
            data.source=de data.target=en model=runs/de-en
        hpbgpu train data=multi30k model=runs/multi30k
