/** Finds the best machine to write C for, from what the system says of its processor. It needs no compiler. */
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { EinloomError } from '../base/errors.js';
import type { MachineName } from '../codegen/cpu/machine.js';

const CPU_INFO = '/proc/cpuinfo';
const AVX2 = ['avx2', 'fma', 'f16c'];
const AVX512 = [...AVX2, 'avx512f', 'avx512vl', 'avx512bw', 'avx512dq'];

/** In Linux's words. There are none where the system does not tell. */
function x86Features(): string[] {
  if (existsSync(CPU_INFO)) return /^flags\s*:(.*)/m.exec(readFileSync(CPU_INFO, 'utf8'))?.[1].split(' ') ?? [];
  if (process.platform !== 'darwin') return [];
  const { stdout } = spawnSync('/usr/sbin/sysctl', ['-n', 'hw.optional.avx2_0'], { encoding: 'utf8' });
  return stdout?.trim() === '1' ? AVX2 : [];
}

export function bestMachine(): MachineName {
  if (process.arch === 'arm64') return 'neon';
  if (process.arch !== 'x64')
    throw new EinloomError('argument', `This processor is ${process.arch}, so choose a machine with --machine.`);
  const features = x86Features();
  const hasAll = (needed: readonly string[]): boolean => needed.every((name) => features.includes(name));
  if (hasAll(AVX512)) return 'avx512';
  return hasAll(AVX2) ? 'avx2' : 'sse';
}

/** The machine that `--target c` is for, or nothing for another target. */
export function machineFor({ target, machine }: { target: string; machine?: MachineName }): MachineName | undefined {
  if (target === 'c') return machine ?? bestMachine();
  if (machine) throw new EinloomError('argument', `--machine does not apply to --target ${target}.`);
  return undefined;
}

export const describeMachine = (machine: MachineName, options: { machine?: MachineName }): string =>
  options.machine ? machine : `${machine}, the best that this processor is known to run; --machine chooses another`;
