# Model I: each element picks one of the states that `patterns` names.
name: states
