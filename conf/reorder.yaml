defaults:
  - reorder_settings
  - common
  - _self_

hydra:
  help:
    header: |
      hpbgpu reorder: put source text in the target language's order. docs/syntax.md has more.

        hpbgpu reorder model=runs/en-ja < input.en > reordered.en
        hpbgpu reorder model=runs/en-ja input=input.en output_format=plf
        hpbgpu reorder model=runs/en-ja output_format=rules output=learnt.rules
        hpbgpu reorder rules=english-hindi input=parsed.conllu input_format=conllu
        hpbgpu reorder rules=english-hindi treebank=en.conllu input=input.en output_format=permutation
