"""The detector. Nothing here does I/O, and `model` is the way in.

1. A `window` of trades becomes a `tape` of distinct prints, and one-minute `bars`.
2. `search` weighs the stories that could explain the tape, under the `beliefs`.
3. `smoother` runs the MO-RCGP from the likeliest story, on the `volatility` clock.
4. `fitting` learns the stack's `dynamics` from the bars' closes.
5. `model` turns estimates into scores and flags, and `episodes` groups the flags.

Steps 1 to 4 make the default `preset`, in `detector`. The paper's own are in `published`.
"""
