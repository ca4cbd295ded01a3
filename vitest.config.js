import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

/** These watch or upset what a process has only one of: the heap, the workers, a device, the clock, a module or V8's flags. */
const ALONE = [
  'test/{base,runtime,browser}/**/*.test.ts',
  'test/onnx/{import,file}.test.ts',
  'test/**/{compress,narrowing-onnx,docs,fit,names,refine,search,dynamical-low-rank}.test.ts',
];

/** `npm test` has a time limit, so its mode `quick` leaves these to `.ci/run`. */
const SLOW = readFileSync(new URL('test/slow.txt', import.meta.url), 'utf8')
  .trim()
  .split(/\s+/);

const alias = { '#native': fileURLToPath(new URL('src/runtime/native/index.ts', import.meta.url)) };

const project = (name, files) => ({
  resolve: { alias },
  test: { name, ...files, setupFiles: ['test/setup.ts'], testTimeout: 60_000 },
});

export default defineConfig(({ mode }) => {
  const skipped = mode === 'quick' ? SLOW : [];
  return {
    test: {
      maxWorkers: '100%',
      globalSetup: 'test/global-setup.ts',
      projects: [
        project('alone', { include: ALONE, exclude: skipped }),
        // The others share their processes, in which the compiler is then loaded and warm.
        project('together', { include: ['test/**/*.test.ts'], exclude: [...ALONE, ...skipped], isolate: false }),
      ],
    },
  };
});
