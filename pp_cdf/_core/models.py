"""The models by name, and what kind of problem each is."""

#: Every AC solution is one of theirs. The last three add to SOC-E.
RELAXATIONS = ("cdf", "soc", "qc", "qcls", "sdp")
#: They know active power alone, at 1 pu. "dc" is `rundcpp`'s, and "dcp" leaves out taps and shifts.
LOSSLESS = ("dc", "dcp", "nfa")
ACTIVE_POWER = (*LOSSLESS, "dcpll")
#: Their bounds and proofs say nothing about the AC problem.
APPROXIMATIONS = (*ACTIVE_POWER, "bfa", "lpac")
#: One conic solve gives their answer.
CONVEX = RELAXATIONS + APPROXIMATIONS
#: Those that `runopp` offers. The others go by PowerModels' names.
MODELS = ("ac", "cdf", "soc", "df", "dc")
