"""For each number of seconds read from the input, runs one einsum for that long and prints the time of each call."""
import json
import os
import sys
import time

import numpy as np

job = json.loads(sys.argv[1])
dtype = f"f{job['bytes']}"
operands = [np.fromfile(os.path.join(job["folder"], str(at)), dtype).reshape(shape) for at, shape in enumerate(job["shapes"])]
path = ["einsum_path", *map(tuple, job["path"])]


def contract():
    return np.ascontiguousarray(np.einsum(job["expr"], *operands, optimize=path))


contract().tofile(os.path.join(job["folder"], "result"))
for line in sys.stdin:
    end = time.perf_counter() + float(line)
    times = []
    while len(times) < 2 or time.perf_counter() < end:
        start = time.perf_counter()
        contract()
        times.append(time.perf_counter() - start)
    print(json.dumps(times), flush=True)
