defaults:
  - decode_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu decode: translate text, one line out for each line in.

        hpbgpu decode model=runs/de-en < input.de > output.en
        hpbgpu decode model=runs/de-en input=test.de reference=test.en nbest.size=10 nbest.output=test.nbest
        hpbgpu decode model=runs/de-en input=test.de output=test.en links.output=test.links
        hpbgpu decode model=runs/phrase input=test.plf input_format=plf

      A search setting left at null keeps the model's own value.
