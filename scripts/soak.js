// Makes 100,000 calls over 2,000 shapes, and fails if memory grows once every shape has been seen.
// Run it after a build, with the flags in .ci/run. They fix the young generation, which Node 24 would grow by 100 MiB.
// On Node 20 the process still grows by about 1 KB for each WebAssembly module that was ever made, by any program.
import { setImmediate } from 'node:timers/promises';
import { compile, EinloomError, einsum, ones, relu } from 'einloom';

const [SHAPES, ROUNDS, CALLS_PER_VISIT] = [2000, 5, 10];
const MIB = 2 ** 20;
/** How far each figure may rise after the first round. A leak of 20 bytes a call would exceed the first. */
const ALLOWED = { heap: 1.25 * MIB, buffers: MIB, wasm: 0, rss: 32 * MIB, modules: 0 };

// Every WebAssembly memory and module that the library makes is seen here, without keeping a module alive.
const [memories, modules] = [[], new Set()];
const collected = new FinalizationRegistry((reference) => modules.delete(reference));
const watch = (name, record) => {
  WebAssembly[name] = new Proxy(WebAssembly[name], {
    construct(target, args) {
      const made = new target(...args);
      record(made);
      return made;
    },
  });
};
watch('Memory', (memory) => memories.push(memory));
watch('Module', (module) => {
  const reference = new WeakRef(module);
  modules.add(reference);
  collected.register(module, reference);
});

async function measure() {
  // Finalizers run between tasks, and free more for the next collection.
  for (let pass = 0; pass < 3; pass++) {
    await setImmediate();
    globalThis.gc();
  }
  const { heapUsed, arrayBuffers, rss } = process.memoryUsage();
  const wasm = memories.reduce((total, { buffer }) => total + buffer.byteLength, 0);
  return {
    heap: heapUsed,
    buffers: arrayBuffers,
    wasm,
    rss,
    modules: [...modules].filter((one) => one.deref()).length,
  };
}

function check(tensor, expected) {
  if (!tensor.data.every((value) => value === expected))
    throw new Error(`Expected ${expected}, but got ${tensor.data}.`);
}

const open = await compile('dim i ~ 8, j ~ 8\ninput a[i, j], b[j]\noutput y[i] = a[i, j] * b[j]');

/** Eager ops through the cache, one kernel with open sizes, refusals, and kernels that are disposed or just dropped. */
async function visit(shape, round) {
  const [i, j] = [1 + (shape % 40), 1 + Math.floor(shape / 40)];
  const [a, b] = [ones([i, j]), ones([j])];
  // Each round has expressions of its own, so a cache without a bound would go on growing.
  const row = 'abcdefgh'[round];
  const eager = () => einsum(shape % 2 ? `${row}j,j->${row}` : `[${row}, j], [j]`, a, b);
  for (let call = 0; call < CALLS_PER_VISIT - 2; call++) check(eager(), j);
  check(open.runSync({ a, b }).y, j);
  if (shape % 10 > 0) {
    try {
      einsum('ij,j->i', a, ones([j + 1, 1]));
    } catch (error) {
      if (error instanceof EinloomError) return;
    }
    throw new Error('Expected a refusal.');
  }
  const kernel = await compile(({ a, b }) => ({ y: relu(einsum('ij,j->i', a, b)) }), { inputs: { b }, params: { a } });
  check(kernel.runSync({ b }).y, j);
  // When a dropped kernel is freed is up to the collector, so the heap's size would be too.
  if (shape % 100 > 0) kernel.dispose();
}

const rounds = [];
for (let round = 0; round < ROUNDS; round++) {
  for (let shape = 0; shape < SHAPES; shape++) {
    await visit(shape, round);
    if (shape % 100 === 99) await setImmediate();
  }
  rounds.push(await measure());
}

const shown = (key, value) => (key === 'modules' ? value : `${(value / MIB).toFixed(2)} MiB`);
const row = (figures) => Object.fromEntries(Object.entries(figures).map(([key, value]) => [key, shown(key, value)]));
console.table(
  Object.fromEntries(rounds.map((figures, at) => [`${(at + 1) * SHAPES * CALLS_PER_VISIT} calls`, row(figures)])),
);
for (const [key, allowed] of Object.entries(ALLOWED)) {
  const growth = rounds.at(-1)[key] - rounds[0][key];
  if (growth <= allowed) continue;
  console.error(`${key} grew by ${shown(key, growth)}.`);
  process.exitCode = 1;
}
