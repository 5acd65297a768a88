"""The user's own trades and marks, checked against the stored tape: `verify` and `marks`.

`steps` runs each command from start to end, so begin there. It uses the other files in this order:

1. `inputs` reads the user's files, and notes their digests.
2. `own_prints` finds the user's trades on the tape so that they can be hidden from the model, and
   `wrong_zone` checks that their times fit the tape.
3. `blotter` prices each trade, and `costs` totals the trades by group, with an interval.
   `marks` prices each symbol at one moment, and `positions` compares a book with those prices.
   Both ask `tape_reach` whether the tape can give a price at all.
4. `findings` puts the results in words. `statement` lays them out for a terminal, and `filing`
   writes them as a page, with plots from `charts` and a record of its sources from `provenance`.
"""
