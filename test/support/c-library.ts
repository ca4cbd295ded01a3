/**
 * Runs programs as C libraries, each in a process of its own, built by any compiler for any machine. Every tensor is
 * a `malloc` of its exact size, so that a sanitizer sees any access past it, and all that is written starts as NaN.
 */
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { allocate } from '../../src/base/tensor.js';
import { writeLibrary } from '../../src/codegen/c/library.js';
import type { MachineName } from '../../src/codegen/cpu/machine.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import type { Program } from '../../src/ir/program.js';
import { type Signature, signatureOf } from '../../src/ir/signature.js';
import { openDimsOf } from '../../src/ir/size.js';
import { shapeAt } from '../../src/runtime/checks.js';
import { prepare } from '../../src/runtime/compile.js';
import { HostKernel } from '../../src/runtime/kernel.js';

export interface Toolchain {
  readonly machine: MachineName;
  /** The compiler and its flags. */
  readonly cc: readonly string[];
  readonly emulator?: string;
}

export const STRICT = ['-Wall', '-Wextra', '-Werror', '-pedantic'];

/** Runs a command, and gives its output. Anything on its standard error is a failure. */
export function execute([command, ...args]: readonly string[], options = {}): Buffer {
  const { status, signal, stdout, stderr, error } = spawnSync(command, args, { maxBuffer: 2 ** 30, ...options });
  if (status === 0 && stderr.length === 0) return stdout;
  throw new Error(`${command} ended with ${signal ?? status}: ${error ?? String(stderr).slice(0, 3000)}`);
}

const openDims = ({ input }: Signature) => openDimsOf(input.flatMap(({ shape }) => shape));

/** Its arguments are the open sizes, and then the bytes of each tensor. It reads those that it is given, and prints those that it writes. */
function mainFor(signature: Signature): string {
  const dims = openDims(signature).map((_, at) => `atoll(argv[${at + 1}])`);
  const { param, input, state, output } = signature;
  const tensors = [...param, ...input, ...state, ...output].map((_, at) => `t[${at}]`);
  return `#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "k.c"

int main(int argc, char **argv) {
  void *t[${tensors.length}];
  size_t bytes[${tensors.length}], size = k_workspace_size(${dims});
  for (int i = 0; i < argc - ${dims.length + 1}; i++) {
    bytes[i] = atoll(argv[i + ${dims.length + 1}]);
    t[i] = memset(malloc(bytes[i]), 0xff, bytes[i]);
    if (i < ${tensors.length - output.length} && fread(t[i], 1, bytes[i], stdin) != bytes[i]) return 100;
  }
  /* One past a multiple of 64 leaves the least room. */
  char *memory = NULL;
  if (posix_memalign((void **)&memory, 64, size + 1)) return 101;
  void *workspace = memset(memory + 1, 0xff, size);
  int status = k_bind(${['workspace', 'size', ...tensors.slice(0, param.length)]});
  for (int i = 0; i < ${param.length}; i++) free(memset(t[i], 0xff, bytes[i]));
  if (!status) status = k_run(${['workspace', 'size', ...dims, ...tensors.slice(param.length)]});
  for (int i = ${param.length + input.length}; i < ${tensors.length}; i++) fwrite(t[i], 1, bytes[i], stdout);
  return status;
}
`;
}

const bytesIn = (data): Buffer => Buffer.from(data.buffer, data.byteOffset, data.byteLength);

class LibraryExecutable {
  private readonly folder = mkdtempSync(join(tmpdir(), 'einloom-'));
  private readonly signature: Signature;
  private readonly state = new Map();
  private params = [];

  constructor(
    program: Program,
    planner,
    private readonly toolchain: Toolchain,
  ) {
    this.signature = signatureOf(program);
    try {
      const { source } = writeLibrary(program, { name: 'k', machine: toolchain.machine, planner });
      writeFileSync(join(this.folder, 'k.c'), Buffer.concat(source));
      writeFileSync(join(this.folder, 'main.c'), mainFor(this.signature));
      const flags = ['-D_POSIX_C_SOURCE=200112L', ...STRICT, 'main.c', '-o', 'main'];
      execute([...toolchain.cc, ...flags], { cwd: this.folder });
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  bind(params): void {
    this.params = params;
  }

  writeState(name, data): void {
    this.state.set(name, data);
  }

  readState(name) {
    return this.state.get(name);
  }

  run(inputs, dims) {
    const { signature, toolchain } = this;
    const state = signature.state.map(({ name }) => this.state.get(name).slice());
    const outputs = signature.output.map(({ dtype, shape }) => allocate(dtype, shapeAt(shape, dims)));
    const given = [...this.params, ...inputs, ...state];
    const sizes = [
      ...openDims(signature).map(({ name }) => dims.get(name)),
      ...[...given, ...outputs].map((data) => data.byteLength),
    ];
    const command = [toolchain.emulator ?? [], join(this.folder, 'main'), sizes.map(String)].flat();
    const env = { ...process.env, ASAN_OPTIONS: 'detect_leaks=0' };
    const printed = execute(command, { input: Buffer.concat(given.map(bytesIn)), env });
    let at = 0;
    for (const data of [...state, ...outputs]) at += printed.copy(bytesIn(data), 0, at);
    for (const [place, { name }] of signature.state.entries()) this.state.set(name, state[place]);
    return outputs;
  }

  dispose(): void {
    rmSync(this.folder, { recursive: true, force: true });
  }
}

/** As `compile`, for a spec or a program. */
export function compileLibrary(toolchain: Toolchain, source: string | Program, options = {}): HostKernel {
  const { signature, program, params, planner } = prepare(
    typeof source === 'string' ? parseSpec(source) : source,
    options,
  );
  return new HostKernel(signature, new LibraryExecutable(program, planner, toolchain), params, options.state);
}
