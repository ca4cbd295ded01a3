/** The settings travel after the `#` of the address, which browsers never send to a server. */
import type { Settings } from '../protocol.js';
import { EXAMPLES, FIRST_EXAMPLE } from './examples.js';

const MAX_NAME_LENGTH = 60;
const MACHINES = ['sse', 'avx2', 'avx512', 'neon'] satisfies Settings['machine'][];

/** Only what is safe as the name of a file, and as a word in a command. */
export function fileName(name: string | null): string {
  return (
    name
      ?.replace(/[^\p{L}\p{N}_]+/gu, '-')
      .replace(/^-|-$/g, '')
      .slice(0, MAX_NAME_LENGTH) || 'kernel'
  );
}

export function settingsIn(hash: string): Settings {
  const fields = new URLSearchParams(hash.slice(1));
  const text = fields.get('spec');
  return {
    text: text ?? (EXAMPLES.get(FIRST_EXAMPLE) as string),
    name: text === null ? FIRST_EXAMPLE : fileName(fields.get('name')),
    target: fields.get('target') === 'wgsl' ? 'wgsl' : 'wasm',
    objective: fields.get('objective') === 'flops' ? 'flops' : 'time',
    relaxedSimd: fields.has('relaxed-simd'),
    machine: MACHINES.find((machine) => machine === fields.get('machine')) ?? 'avx2',
  };
}

export function hashOf({ text, name, target, objective, relaxedSimd, machine }: Settings): string {
  const fields = new URLSearchParams({ name, target, objective, machine });
  if (relaxedSimd) fields.set('relaxed-simd', '1');
  fields.set('spec', text);
  return `#${fields}`;
}
