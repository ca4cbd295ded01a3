/** `einloom compile --target c`, used as a C programmer would. */

import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { embed } from '../../src/codegen/c/embed.js';
import { writeLibrary } from '../../src/codegen/c/library.js';
import { quantize } from '../../src/decompose/index.js';
import { dim, matmul, relu } from '../../src/index.js';
import { writeModel } from '../../src/io/index.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { createModel } from '../../src/nn/index.js';
import { encodeOnnx } from '../../src/onnx/file.js';
import { makeNode } from '../../src/onnx/nodes.js';
import { findOrder } from '../../src/plan/search.js';
import { modelOf } from '../onnx/support.js';
import { execute, STRICT } from '../support/c-library.js';
import { CC, describeNative, describeWith } from '../support/native.js';
import { onEachPlatform } from '../support/platforms.js';
import { ODD_NAMES, TRAINING } from '../support/programs.js';
import { expectClose, noise } from '../support/tensors.js';
import { example, Folder } from './support.js';

/** Builds a program of this `main` and these libraries, and gives what it prints. `CHECK` prints a condition that fails. */
function runMain(folder: Folder, names: readonly string[], body: string): string {
  const includes = ['<stdio.h>', '<stdlib.h>', '<string.h>', ...names.map((name) => `"${name}.h"`)];
  const check = '#define CHECK(condition) if (!(condition)) puts(#condition)';
  folder.write(
    'main.c',
    `${includes.map((name) => `#include ${name}`).join('\n')}\n${check}\nint main(void) {\n${body}\n}\n`,
  );
  execute([...CC, '-O1', ...STRICT, 'main.c', ...names.map((name) => `${name}.c`), '-o', 'main'], { cwd: folder.path });
  return String(execute([join(folder.path, 'main')]));
}

function writeInto(folder: Folder, file: string, spec: string, options = {}): string {
  const settings = { name: file, machine: process.arch === 'x64' ? 'sse' : 'neon', planner: findOrder, ...options };
  const { prefix, header, source } = writeLibrary(parseSpec(spec), settings);
  folder.write(`${file}.h`, header);
  folder.write(`${file}.c`, Buffer.concat(source));
  return prefix;
}

test('the command says which machine it chose, and refuses the options of other targets', () => {
  const folder = new Folder({
    'a.tn': example('mode-products.tn'),
    'vast.tn': 'dim i = 2000000000, j = i\ninput x[i]\noutput y[i, j] = x[i] * x[j]',
  });
  const line = (text: string): string[] => `compile ${text} --out out`.split(' ');
  folder.expectRefusal(line('a.tn --target c --threads 2'), '--threads does not apply to --target c');
  folder.expectRefusal(line('a.tn --machine sse'), '--machine does not apply to --target wasm');
  folder.expectRefusal(line('vast.tn --target c'), 'which no machine has');
  expect(folder.einloom(...line('a.tn --target c'))).toMatch(
    /a\.c.*a\.h.*a_run.*Written for (sse|avx2|avx512|neon), the best/s,
  );
  expect(folder.einloom('explain', 'a.tn', '--target', 'c', '--machine', 'neon')).toMatch(/tile.*Planned for neon\./s);
});

describeNative('a C library', () => {
  test('returns a code for each bad argument, and leaves the state as it was', () => {
    const folder = new Folder();
    const lookup = `dim n ~ 4, m ~ 4, k ~ 4, w = n - 2, t = 2
      input x[n], ids[m]: i32, z[k]
      param table[3], first[1]: i32
      state runs[]
      output y[w] = x[w + 2] * table[first[0]], picked[m] = table[ids[m]], cube[n, m, k] = x[n] * z[k]
      update runs[] = runs[] + 1`;
    writeInto(folder, 'a', lookup);
    writeInto(folder, 'b', 'dim n ~ 4\ninput x[3 * n]\noutput y[n] = x[3 * n + 1]');
    const body = `
      float x[3] = {1, 2, 3}, z[1] = {1}, table[3] = {5, 6, 7}, runs = 0, y[1], picked[1], cube[3];
      int32_t id = 2, first = 1, bad = 3;
      size_t size = a_workspace_size(3, 1, 1);
      char *space = calloc(size, 1);
      #define RUN(space, size, n, x, id, y) a_run(space, size, n, 1, 1, x, id, z, &runs, y, picked, cube)
      CHECK(RUN(space, size, 3, x, &id, y) == A_STATUS_UNBOUND);
      CHECK(a_bind(NULL, size, table, &first) == A_STATUS_NULL_POINTER);
      CHECK(a_bind(space, size, NULL, &first) == A_STATUS_NULL_POINTER);
      CHECK(a_bind(space, 8, table, &first) == A_STATUS_SHORT_WORKSPACE);
      CHECK(a_bind(space, size, table, &first) == A_STATUS_OK);
      CHECK(a_bind(space, size, table, &bad) == A_STATUS_BAD_POSITION);
      CHECK(RUN(space, size, 3, x, &id, y) == A_STATUS_UNBOUND);
      CHECK(a_bind(space, size, table, &first) == A_STATUS_OK);
      CHECK(b_run(space, size, 1, x, y) == B_STATUS_UNBOUND);

      const int64_t sizes[] = {-1, 1, (int64_t)1 << 31, INT64_MAX, INT64_MIN};
      for (int i = 0; i < 5; i++) CHECK(RUN(space, size, sizes[i], x, &id, y) == A_STATUS_BAD_SIZE);
      CHECK(a_workspace_size(INT32_MAX, INT32_MAX, INT32_MAX) == 0);
      CHECK(a_workspace_size(INT32_MAX, 1, 1) > 0);
      CHECK(b_workspace_size(INT32_MAX / 3) > 0 && b_workspace_size(INT32_MAX / 2) == 0);
      CHECK(RUN(space, size - 1, 3, x, &id, y) == A_STATUS_SHORT_WORKSPACE);
      CHECK(RUN(NULL, size, 3, x, &id, y) == A_STATUS_NULL_POINTER);
      CHECK(RUN(space, size, 3, NULL, &id, y) == A_STATUS_NULL_POINTER);
      CHECK(RUN(space, size, 3, x, &id, NULL) == A_STATUS_NULL_POINTER);
      CHECK(RUN(space, size, 3, x, &id, x + 2) == A_STATUS_OVERLAP);
      CHECK(RUN(space, size, 3, x, &id, (float *)(space + 128)) == A_STATUS_OVERLAP);
      const int32_t positions[] = {3, -1, INT32_MAX, INT32_MIN};
      for (int i = 0; i < 4; i++) CHECK(RUN(space, size, 3, x, &positions[i], y) == A_STATUS_BAD_POSITION);
      CHECK(runs == 0);

      CHECK(RUN(space, size, 2, x, &id, NULL) == A_STATUS_OK);
      CHECK(RUN(space, size, 3, x, &id, y) == A_STATUS_OK);
      printf("%g %g %g %g", runs, y[0], picked[0], cube[2]);
      free(space);`;
    expect(runMain(folder, ['a', 'b'], body)).toBe('2 18 7 3');
  });

  test("holds a model's weights, stored ones with their scales", () => {
    const [x, hidden, classes] = [noise([3, 8]), noise([8, 5], 2), noise([5, 2], 3)];
    const nodes = [
      makeNode('MatMul', ['x', 'hidden'], ['h']),
      makeNode('Relu', ['h'], ['r']),
      makeNode('MatMul', ['r', 'classes'], ['y']),
    ];
    const codes = quantize(noise([8, 2], 4), { bits: 4, axis: 1 });
    const model = createModel(({ x }, net) => ({ y: matmul(x, net.parameter('codes', codes, { frozen: true })) }), {
      inputs: { x: [dim('n', 4), 8] },
    });
    const folder = new Folder({
      'net.onnx': encodeOnnx(modelOf({ nodes, inputs: { x: ['n', 8] }, initializers: { hidden, classes } })),
      'saved.safetensors': writeModel(model),
    });
    for (const file of ['net.onnx', 'saved.safetensors'])
      folder.einloom('compile', file, '--target', 'c', '--out', '.');
    const call = (name: string): string => `
      CHECK(${name}_workspace_size(3) <= sizeof space && !${name}_bind(space, sizeof space) && !${name}_run(space, sizeof space, 3, x, y));
      for (int i = 0; i < 6; i++) printf("%.9g ", y[i]);`;
    const body = `static char space[1 << 16]; float y[6], x[] = {${x.data}}; ${call('net')} ${call('saved')}`;
    const printed = runMain(folder, ['net', 'saved'], body).trim().split(' ').map(Number);
    expectClose({ shape: [3, 2], data: printed.slice(0, 6) }, matmul(relu(matmul(x, hidden)), classes));
    expectClose({ shape: [3, 2], data: printed.slice(6) }, matmul(x, codes));
    expect(String(folder.read('saved.c'))).toMatch(/codes: i4/);
  });

  test('holds every byte after every byte', () => {
    const pairs = Uint8Array.from({ length: 2 ** 17 }, (_, at) => (at % 2 ? at >> 1 : at >> 9));
    const bytes = Buffer.concat([pairs, Buffer.from('??/??=??)')]);
    const main = '#include <stdio.h>\nint main(void) { return !fwrite(data, sizeof data - 1, 1, stdout); }';
    const folder = new Folder({ 'main.c': Buffer.concat([embed('data', bytes), Buffer.from(main)]) });
    execute([...CC, '-std=c99', '-Wall', '-Werror', 'main.c', '-o', 'main'], { cwd: folder.path });
    expect(execute([join(folder.path, 'main')]).equals(bytes)).toBe(true);
  });
});

describeWith([CC[0], 'c++'], "a C library's names", () => {
  const names = [
    'int',
    'NULL',
    'errno',
    'linux',
    'this',
    'workspace',
    'run',
    'a b',
    'a_b',
    'a_b_2',
    '*/ #error',
    '/*',
    '??/',
    '\\',
    '@1',
    '_',
    'λ',
    'μ',
    `${'x'.repeat(40)}1`,
    `${'x'.repeat(40)}2`,
  ].map((name) => JSON.stringify(name));
  const spec = `dim "workspace size" ~ 2
    input ${names.map((name) => `${name}["workspace size"]`)}
    output "int\\n"["workspace size"] = ${names.map((name) => `${name}["workspace size"]`).join(' + ')}`;
  const files = ['int', 'R', 'exit', 'dim', '3d model', 'é', '"*\\\n??', '__cplusplus'];

  test('are safe whatever the file and the tensors are called, in C and in C++', () => {
    const folder = new Folder();
    const prefixes = files.map((name, at) => writeInto(folder, `k${at}`, at % 2 ? spec : ODD_NAMES, { name }));
    expect(prefixes).toEqual(['int', 'R', 'exit', 'dim', 'kernel3d_model', 'kernel', 'kernel', 'cplusplus']);
    const includes = ['<errno.h>', '<stdlib.h>', '<unistd.h>', ...files.map((_, at) => `"k${at}.h"`)];
    const main = 'int main() { return dim_workspace_size(1) == 0; }';
    folder.write('main.cc', `${includes.map((name) => `#include ${name}`).join('\n')}\n${main}\n`);
    const run = (...command: string[]) => execute(command, { cwd: folder.path });
    run(...CC, '-std=c99', ...STRICT, '-fsyntax-only', ...files.map((_, at) => `k${at}.c`));
    run(...CC, '-c', 'k3.c');
    run('c++', ...STRICT, 'main.cc', 'k3.o', '-o', 'main');
    run(join(folder.path, 'main'));
  });
});

function expectSelfContained(cc: readonly string[], machine: string, spec: string): void {
  const folder = new Folder();
  writeInto(folder, 'k', spec, { machine });
  execute([...cc, ...STRICT, '-fno-stack-protector', '-c', 'k.c'], { cwd: folder.path });
  const symbols = (...flags: string[]): string[] =>
    String(execute(['nm', ...flags, 'k.o'], { cwd: folder.path })).match(/[a-z]\w+$/gm) ?? [];
  expect(symbols('-u').filter((name) => name !== 'memcpy' && name !== 'memset')).toEqual([]);
  expect(symbols('-g', '--defined-only')).toEqual(['k_bind', 'k_run', 'k_workspace_size']);
}

const FUNCTIONS = `dim n ~ 64\ninput x[n]
  output y[n] = sqrt(x[n]) + floor(x[n]) + ceil(x[n]) + round(x[n]) + exp(x[n]) + log(x[n]) + sin(x[n])`;

describeWith([CC[0], 'nm'], "a C library's symbols", () => {
  test('are its three functions, memcpy and memset', () =>
    expectSelfContained([...CC, '-O2'], process.arch === 'x64' ? 'avx2' : 'neon', FUNCTIONS));
});

onEachPlatform(
  ({ cc, machine }) => {
    test.each(['-O0', '-O2'])('a library needs only memcpy and memset at %s', (level) => {
      for (const spec of [FUNCTIONS, TRAINING]) expectSelfContained([...cc, level], machine, spec);
    });
  },
  ['GCC for SSE', 'Clang for AVX2', 'GCC for NEON', 'Clang for NEON'],
);

onEachPlatform(() => {
  test.each([
    ['core2duo', []],
    ['Nehalem', ['sse']],
    ['max,-avx512f', ['sse', 'avx2']],
  ])('an emulated %s binds only the libraries that it can run', (processor, expected) => {
    const folder = new Folder();
    const machines = ['sse', 'avx2', 'avx512'];
    for (const machine of machines) writeInto(folder, machine, 'input x[3]\noutput y = x', { machine });
    const calls = machines.map((name) => `if (${name}_bind(space, sizeof space) == 0) puts("${name}");`);
    runMain(folder, machines, `static char space[4096]; ${calls.join('\n')}\nputs("done");`);
    const { stdout } = spawnSync('qemu-x86_64', ['-cpu', processor, 'main'], { cwd: folder.path, encoding: 'utf8' });
    expect(stdout).toBe([...expected, 'done\n'].join('\n'));
  });
}, ['GCC for SSE']);
