"""The detector, which does no I/O. Start at `board`, or at `model` to score a single stack.

docs/method.md explains the method. These words are used throughout:

- A *stack* is the coupons of one program, term and settlement month, such as all October FNCLs.
- A *print* is a trade, where trades with the same symbol, time and price count as one.
- An *outright* trade has no special conditions. Only those affect fair prices. The others are
  *special*, like the legs of a dollar roll.
- A *tick* is a 32nd of a point, and a symbol's *level* is its median price in the window.
- In the arrays, `series` gives each trade's symbol, as a position in the window's `symbols`.

A stack's trades are scored in these steps:

1. `window` chooses the trades to compare with. `tape` turns them into distinct prints in time
   order, and `bars` into one-minute bars.
2. `search` weighs the hypotheses that could explain the tape, which it calls *stories*. A story
   says of each print whether it is ordinary, bad, or part of a real move. The prior odds are in
   `beliefs`.
3. `smoother` starts from the likeliest story, and estimates the fair price at each print with the
   robust Gaussian process (MO-RCGP). It measures time on the `volatility` clock, which runs faster
   while the market is moving.
4. `fitting` learns from the bars' closes how far the coupons move and how noisy their prints are.
   `dynamics` holds those parameters, which steps 2 and 3 use.
5. `model` turns the estimates into scores and flags, and `episodes` groups the flags.

`detector` puts steps 1 to 4 together as the default preset. The paper's presets are in `published`,
and `preset` defines what every preset returns.

The *board* is all the stacks together. Most trade too seldom to be judged alone, so `board`
measures each of them against a liquid stack. The liquid stack is the *lead*, and the other is its
*follower*.

1. `leads` decides which stack each one follows.
2. `paths` holds a stack's *path*: its fair prices as a function of time. A follower needs its
   lead's, since the two seldom trade at the same moment.
3. `following` turns a follower's prices into spreads to its lead, using the ratios from `hedges`.
   The search and the smoother then run on those spreads.
4. `rolls` pairs the legs of dollar rolls. A roll's *drop* is the front month's price less the back
   month's, so it implies a price for the back month.
5. `stack_model` holds the finished model of one stack on one day.

Between the daemon's cycles, `recent` saves time by scoring only the last minutes of a day.
"""
