/** NumPy's `einsum` on one thread, in a Python process. It times itself, so that the pipe to it does not count. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const PYTHON = process.env.PYTHON ?? 'python3';
const SCRIPT = fileURLToPath(new URL('numpy_peer.py', import.meta.url));

/** OpenBLAS should choose its own kernels. */
const { OPENBLAS_CORETYPE: _core, OPENBLAS_L2_SIZE: _cache, ...inherited } = process.env;
const env = { ...inherited, OPENBLAS_NUM_THREADS: '1', MKL_NUM_THREADS: '1', OMP_NUM_THREADS: '1' };

function prepare(job, { inputs, constants }) {
  const folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  const operands = job.numpy.operands.map((name) => inputs[name] ?? constants[name]);
  for (const [at, { data }] of operands.entries()) writeFileSync(join(folder, String(at)), data);
  const Type = operands[0].data.constructor;
  const request = { ...job.numpy, folder, shapes: operands.map(({ shape }) => shape), bytes: Type.BYTES_PER_ELEMENT };
  const python = spawn(PYTHON, [SCRIPT, JSON.stringify(request)], { env, stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface({ input: python.stdout })[Symbol.asyncIterator]();
  const sample = async (seconds) => {
    python.stdin.write(`${seconds}\n`);
    return JSON.parse((await answers.next()).value);
  };
  return {
    sample,
    async run() {
      await sample(0);
      return { y: new Type(new Uint8Array(readFileSync(join(folder, 'result'))).buffer) };
    },
    async dispose() {
      python.stdin.end();
      await once(python, 'exit');
      rmSync(folder, { recursive: true });
    },
  };
}

export const numpy = {
  name: 'numpy',
  role: 'numpy',
  form: 'numpy',
  whyUnavailable: () => (spawnSync(PYTHON, ['-c', 'import numpy']).status === 0 ? undefined : `${PYTHON} has no NumPy`),
  load: async () => prepare,
};
