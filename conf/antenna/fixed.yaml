# Every element has the one pattern that `fixed_pattern` names.
name: fixed
