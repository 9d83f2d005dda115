import os
from pathlib import Path

# Processes that the tests start use this checkout, and leave the other cores to the other tests.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
