/**
 * `einloom contract --queue` on one worker and on two, beside a run without a queue. It needs `redis-server`, which it
 * starts on loopback, and two free cores. The network is a tetrahedron of six matrices, which takes n^4 multiply-adds.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { loadEinloom } from '../setup.js';

const COMMAND = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const EDGES = ['ab', 'ac', 'ad', 'bc', 'bd', 'cd'];
/** The multiply-adds in a second of one core, roughly, by which the job is sized. */
const RATES = { wasm: 2e10, native: 6e10 };
/** A slice may take the memory of this many matrices. That is fewer than there are, and gives hundreds of slices of large products. */
const MATRICES_IN_MEMORY = 5;

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Processes in a temporary folder. */
class Processes {
  folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  #children = [];

  /** Resolves when the process has printed `ready`, or without that when it has succeeded. */
  start(program, args, ready) {
    const child = spawn(program, args, { cwd: this.folder });
    this.#children.push(child);
    let output = '';
    return new Promise((resolve, reject) => {
      const read = (text) => {
        output += text;
        if (ready && output.includes(ready)) resolve();
      };
      child.stdout.on('data', read);
      child.stderr.on('data', read);
      child.on('error', reject).on('close', (status) => (status === 0 ? resolve() : reject(new Error(output))));
    });
  }

  einloom(args, ready) {
    return this.start(process.execPath, [COMMAND, ...args], ready);
  }

  close() {
    for (const child of this.#children) child.kill('SIGKILL');
    rmSync(this.folder, { recursive: true });
  }
}

/** Writes the network, its tensors and its plan. */
async function writeJob(processes, size) {
  const { randomNormal } = await loadEinloom();
  const { writeNpz } = await import('../../dist/io/index.js');
  const tensors = EDGES.map((_, seed) => [`arr_${seed}`, randomNormal([size, size], { seed })]);
  const network = { inputs: EDGES, output: [], size_dict: { a: size, b: size, c: size, d: size } };
  writeFileSync(join(processes.folder, 'tensors.npz'), writeNpz(new Map(tensors)));
  writeFileSync(join(processes.folder, 'network.json'), JSON.stringify(network));
  const limit = MATRICES_IN_MEMORY * size * size * Float32Array.BYTES_PER_ELEMENT;
  await processes.einloom(['contract', 'network.json', '--memory-limit', String(limit), '--out', 'plan.json']);
  return JSON.parse(readFileSync(join(processes.folder, 'plan.json'), 'utf8'));
}

export async function run({ backend, quick, tiny, seconds = tiny ? 0.01 : quick ? 5 : 60 }) {
  const processes = new Processes();
  try {
    const size = Math.round((seconds * RATES[backend]) ** (1 / 4));
    const { slices, multiplyAdds } = await writeJob(processes, size);
    console.log(`n = ${size}: ${multiplyAdds.toExponential(2)} multiply-adds in ${slices} slices, on ${backend}`);
    const port = await freePort();
    await processes.start(
      'redis-server',
      ['--bind', '127.0.0.1', '--port', String(port), '--save', ''],
      'Ready to accept',
    );
    const queue = ['--queue', `redis://127.0.0.1:${port}`];

    const times = {};
    const results = new Set();
    for (const name of ['no queue', 'one worker', 'two workers']) {
      const isQueued = name !== 'no queue';
      if (isQueued) await processes.einloom(['worker', ...queue], 'Waiting for jobs');
      const files = ['network.json', 'tensors.npz', '--plan', 'plan.json', '--out', 'result.npy'];
      const start = performance.now();
      await processes.einloom(['contract', ...files, '--backend', backend, ...(isQueued ? queue : [])]);
      times[name] = (performance.now() - start) / 1000;
      results.add(readFileSync(join(processes.folder, 'result.npy'), 'hex'));
      console.log(`${name.padEnd(12)}${times[name].toFixed(1).padStart(7)} s`);
    }
    const speedUp = times['one worker'] / times['two workers'];
    console.log(
      `Two workers are ${speedUp.toFixed(2)}x one. The results ${results.size === 1 ? 'have the same bits' : 'DIFFER'}.`,
    );
    return { failed: results.size > 1, size, slices, multiplyAdds, times, speedUp };
  } finally {
    processes.close();
  }
}
