"""N-gram language models as features: of words, and of word classes.

Start at `language_model.py`. The models themselves are estimated in `hpbgpu/lm/`.
"""
