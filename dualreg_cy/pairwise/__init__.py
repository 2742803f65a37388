"""Registers one scan on another. `register.py` is the entry, and all below it works in centred working frames.

`hypotheses/` proposes poses, `score/` weighs them, `refine/` aligns them precisely and `verdict.py` says whether to
trust the best. `terrain/` does the same in plan view for ground seen from above, and `scale/` proposes scales.
"""
