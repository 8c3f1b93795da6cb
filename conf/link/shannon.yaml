# Ideal codes: only the Shannon rate is reported.
name: shannon
