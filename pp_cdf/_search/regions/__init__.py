"""The tree search's rules for a proof: tighten a region while that helps, and then split it.

`region` has the records, and `rules` bounds a region. `schedule` chooses its next move,
`tightening` the intervals to tighten, and `branching` its halves. `local_solves` finds answers.
"""
