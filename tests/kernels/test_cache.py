import os
import subprocess
import sys

SCRIPT = """
import numpy as np
from trihybrid_torch.kernels.decomposition import fit_hybrid
f = np.ones((4, 1), complex)
fit_hybrid(f, f / 2, np.empty((1, 1), complex), 1e-9, 1, 0.0)
print(len(fit_hybrid.stats.cache_misses))
"""


def test_only_the_first_process_compiles_and_says_so(tmp_path):
    environment = {**os.environ, "TRIHYBRID_CACHE": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True
        )
        for _ in range(2)
    )
    assert (first.stdout, second.stdout) == ("1\n", "0\n")
    assert "Compiling" in first.stderr
    assert second.stderr == ""
