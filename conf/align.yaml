defaults:
  - align_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu align: link the words of a tokenised parallel corpus. docs/data.md has more.

        hpbgpu align data.train=corpus/train data.source=de data.target=en model=de-en.aligner
        hpbgpu align model=de-en.aligner input=corpus/new output=new.align
