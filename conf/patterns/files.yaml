# Patterns from your own files: see docs/pattern-files.md.
_target_: trihybrid_torch.patterns.read_patterns
path: ??? # a file, a folder or a glob
