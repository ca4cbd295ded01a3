/** Writes a plan as one WGSL file. Each dispatch has an entry point and bindings of its own, numbered alike. */

import type { ElementType } from '../../base/dtype.js';
import { volume } from '../../ir/index-map.js';
import { product } from '../../ir/size.js';
import { asComment, bufferNamer, formulaOf, Namer } from '../explain/formula.js';
import { type Buffer, baseOf } from '../loop-nest.js';
import type { Chain } from '../schedule/chains.js';
import { decompose, type NestContext } from './evaluator.js';
import { helpersFor } from './functions.js';
import type { Binding, Dispatch, WgslManifest } from './manifest.js';
import type { Launch, WgslPlan } from './plan.js';
import { type BufferUsage, type FileScope, Shader, stem } from './shader.js';
import { assignSlots } from './slots.js';
import type { Streamed } from './strategy.js';
import { writeResult, writeStreamed } from './streamed.js';
import { writeTiled } from './tiled.js';

export interface WgslModule {
  readonly code: string;
  readonly manifest: WgslManifest;
}

const WORDS: Partial<Record<ElementType, string>> = { f32: 'f32', f16: 'u32', bf16: 'u32', i6: 'u32' };

function writeChain(shader: Shader, { strategies, threads }: Launch, chain: Chain, guardsState: boolean): void {
  const blocks = chain.loops.map(({ name, size, block }) => ({
    name,
    size: block > 1 ? (size as number) / block : size,
  }));
  const starts = decompose(shader, 'group', blocks).map(([, counter], at) =>
    chain.loops[at].block > 1 ? `${counter} * ${chain.loops[at].block}` : counter,
  );
  for (const [at, strategy] of (strategies as Streamed[]).entries()) {
    const { nest, loops, width } = strategy;
    const head = `for (var first = ${width > 1 ? '4 * ' : ''}thread; first < ${shader.size(volume(loops.free))}; first += ${width * threads}) `;
    shader.block(head, () => writeResult({ shader, nest, loops, starts, guardsState }, strategy, 'first'));
    if (at < strategies.length - 1)
      shader.line(chain.locals.includes(nest.store.buffer) ? 'workgroupBarrier();' : 'storageBarrier();');
  }
}

function writeBody(shader: Shader, launch: Launch, guardsState: boolean): Shader {
  const { grid, chain, strategies, starts } = launch;
  shader.line('opaqueZero = groups.z - 1u;');
  shader.let('i32(id.y * groups.x + id.x)', 'group');
  shader.let('i32(index)', 'thread');
  const counts = grid.map(({ size, block }) => shader.blocks(size, block)).filter((count) => count !== '1');
  shader.line(`if (group >= ${counts.join(' * ') || 1}) { return; }`);
  const [strategy] = strategies;
  const context: NestContext = {
    shader,
    nest: strategy.nest,
    loops: strategy.loops,
    starts: starts.map(String),
    guardsState,
  };
  if (chain) writeChain(shader, launch, chain, guardsState);
  else if (strategy.kind === 'tiled') writeTiled(context, strategy);
  else writeStreamed(context, strategy);
  return shader;
}

/** A first draft shows which buffers are only ever touched four aligned elements at a time. */
function shaderFor(file: FileScope, launch: Launch, number: number, guardsState: boolean): Shader {
  const locals = launch.chain?.locals ?? [];
  const draft = writeBody(
    new Shader(file, number, new Set([...launch.buffers, ...locals]), locals),
    launch,
    guardsState,
  );
  const quads = [...draft.usages].flatMap(([buffer, { hasScalars }]) => (hasScalars ? [] : buffer));
  return writeBody(new Shader(file, number, new Set(quads), locals), launch, guardsState);
}

function declare(shader: Shader, slotOf: (buffer: Buffer) => number): { lines: string[]; bindings: Binding[] } {
  const lines: string[] = [];
  const bindings: Binding[] = [];
  const bind = (binding: Binding, name: string, type: string): void => {
    const space = { uniform: 'uniform', storage: 'storage, read_write', 'read-only-storage': 'storage, read' }[
      binding.type
    ];
    lines.push(`@group(0) @binding(${bindings.push(binding) - 1}) var<${space}> ${name}: ${type};`);
  };
  const elementOf = (buffer: Buffer, { isAtomic }: BufferUsage): string =>
    isAtomic ? 'atomic<u32>' : shader.quads.has(buffer) ? 'vec4f' : (WORDS[buffer.dtype] ?? 'i32');
  // The open dimensions are declared once, in the prelude.
  if (shader.usesDims) bindings.push({ resource: 'dims', type: 'uniform' });
  for (const [buffer, usage] of shader.usages) {
    const element = elementOf(buffer, usage);
    if (shader.locals.includes(buffer)) {
      const length = Math.ceil((product(buffer.shape) as number) / (element === 'vec4f' ? 4 : 1));
      lines.push(`var<workgroup> ${usage.name}: array<${element}, ${length}>;`);
    } else
      bind(
        { resource: slotOf(buffer), type: usage.isWritten ? 'storage' : 'read-only-storage' },
        usage.name,
        `array<${element}>`,
      );
  }
  if (shader.usesFault) bind({ resource: 'fault', type: 'storage' }, `fault${shader.number}`, 'array<atomic<i32>, 4>');
  for (const [name, type] of shader.workgroupArrays) lines.push(`var<workgroup> ${name}: ${type};`);
  return { lines, bindings };
}

const BUILTINS = [
  '  @builtin(workgroup_id) id: vec3u,',
  '  @builtin(num_workgroups) groups: vec3u,',
  '  @builtin(local_invocation_index) index: u32,',
];

/** A zero that is only known when the shader runs: every grid is one workgroup deep. */
const OPAQUE_ZERO = 'var<private> opaqueZero: u32;';

function preludeOf(body: string, fields: readonly string[]): string {
  const dims = `struct Dims { ${fields.map((field) => `${field}: i32`).join(', ')} }\n@group(0) @binding(0) var<uniform> dims: Dims;`;
  return `${['// Generated by einloom. Do not edit.', OPAQUE_ZERO, ...(fields.length > 0 ? [dims] : []), ...helpersFor(body)].join('\n\n')}\n`;
}

/** The text of one dispatch: its formulas, its declarations and its entry point. */
function sectionOf(
  launch: Launch,
  shader: Shader,
  declarations: readonly string[],
  nameOf: Namer<Buffer>['name'],
): string {
  const formulas = launch.originals.map(
    (nest) => `// ${asComment(formulaOf(nest, (buffer) => nameOf(baseOf(buffer))))}`,
  );
  const head = [`@compute @workgroup_size(${launch.threads}, 1, 1)`, `fn kernel${shader.number}(`, ...BUILTINS, ') {'];
  return ['', ...formulas, ...declarations, ...head, ...shader.lines, '}', ''].join('\n');
}

function constantsIn(slots: readonly Buffer[][]): WgslManifest['constants'] {
  return slots.flatMap(([{ data }], slot) =>
    data ? { slot, words: [...new Uint32Array(data.buffer, data.byteOffset, data.length)] } : [],
  );
}

export function writeWgsl({ schedule, launches, hasLookups }: WgslPlan): WgslModule {
  const ends = [...schedule.inputs, ...schedule.outputs];
  const slots = assignSlots(launches, ends);
  const numbers = new Map(slots.flatMap((slot, at) => slot.map((buffer) => [buffer, at] as const)));
  const slotOf = (buffer: Buffer): number => numbers.get(buffer) as number;
  const dimNames = new Namer<string>(stem);
  const shown = bufferNamer(ends).name;
  const dimName = (name: string): string => `${dimNames.name(name)}_`;
  const file: FileScope = { bufferName: bufferNamer(ends, stem).name, dimName, sites: [] };
  const parts = launches.map((launch, at) => {
    const shader = shaderFor(file, launch, at + 1, hasLookups);
    const { lines, bindings } = declare(shader, slotOf);
    return { text: sectionOf(launch, shader, lines, shown), bindings };
  });
  const dims = schedule.dims.map((dim) => dim.name);
  const body = parts.map(({ text }) => text).join('');
  const prelude = preludeOf(body, dims.map(dimName));
  let end = prelude.length;
  const dispatches = launches.map(({ phase, grid }, at): Dispatch => {
    const start = end;
    const { text, bindings } = parts[at];
    end += text.length;
    return { phase, entry: `kernel${at + 1}`, start, end, bindings, grid };
  });
  const role = (wanted: Buffer['role']): number[] => ends.filter((buffer) => buffer.role === wanted).map(slotOf);
  const manifest = {
    preludeEnd: prelude.length,
    dispatches,
    slots: slots.map((slot) => slot.map(({ name, shape, dtype }) => ({ name, shape, dtype }))),
    dims,
    inputs: role('input'),
    params: role('param'),
    state: role('state'),
    outputs: role('output'),
    constants: constantsIn(slots),
    sites: file.sites,
  };
  return { code: prelude + body, manifest };
}
