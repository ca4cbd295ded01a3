/** Kernels with little reuse: elementwise work, reductions, and products with a vector or with tiny matrices. */
import { type Index, volume } from '../../ir/index-map.js';
import type { Reduction } from '../loop-nest.js';
import { type Streamed, takesQuads } from './strategy.js';
import { combine, forEachTerm, identity, termsOf } from './sums.js';
import { decompose, type Point, type Setting, Values } from './values.js';

/** Adds this thread's terms to `sum`. Along a contiguous sum it takes them four at a time. */
function accumulate(setting: Setting, { width, lanes, isAlongSum, split }: Streamed, point: Point): void {
  const { shader, loops } = setting;
  const { op, body } = setting.kernel.reduction as Reduction;
  const innermost = loops.summed.at(-1);
  const along = isAlongSum && op === 'sum' && takesQuads(innermost, loops) ? innermost : undefined;
  const each = along ? 4 : 1;
  const terms = termsOf(setting, each * lanes, split, point.get(split as Index));
  const skip = lanes > 1 ? `${along ? '4 * ' : ''}lane` : undefined;
  forEachTerm(setting, { terms, skip, step: each * lanes, each: 1, sums: ['sum'], width }, () => {
    const inner = new Map([...point, ...decompose(shader, 'term', loops.summed)]);
    const value = new Values(setting, inner, along ?? (width > 1 ? loops.free.at(-1) : undefined)).of(body);
    shader.line(`sum = ${combine(op, 'sum', along ? `dot(${value}, vec4f(1.0))` : value, width)};`);
  });
}

/** Halves the lanes of each result until the first holds it all. Every thread must get here. */
function reduceInTree({ shader, kernel }: Setting, { width, lanes, threads, isAlongSum }: Streamed): void {
  const { op } = kernel.reduction as Reduction;
  const parts = shader.workgroupArray('parts', width > 1 ? 'vec4f' : 'f32', threads);
  const distance = isAlongSum ? 'gap' : `gap * ${threads / lanes}`;
  shader.block(`for (var gap = ${lanes / 2}; gap > 0; gap /= 2) `, () => {
    shader.when(['lane >= gap', 'lane < 2 * gap'], () => shader.line(`${parts}[thread] = sum;`));
    shader.line('workgroupBarrier();');
    shader.when(['lane < gap'], () =>
      shader.line(`sum = ${combine(op, 'sum', `${parts}[thread + ${distance}]`, width)};`),
    );
  });
}

/** The result, or the four, from the flat position `first` on, by one thread. */
export function writeResult(setting: Setting, strategy: Streamed, first: string): void {
  const { shader, kernel, loops } = setting;
  const point = new Map(decompose(shader, first, loops.free));
  if (kernel.reduction) {
    shader.line(`var sum = ${identity(kernel.reduction.op, strategy.width)};`);
    accumulate(setting, strategy, point);
  }
  new Values(setting, point, strategy.width > 1 ? loops.free.at(-1) : undefined, 'sum').finish();
}

export function writeStreamed(setting: Setting, strategy: Streamed): void {
  const { shader, kernel, loops } = setting;
  const { width, lanes, threads, isAlongSum } = strategy;
  const results = threads / lanes;
  const [own, lane] = isAlongSum
    ? [`thread / ${lanes}`, `thread % ${lanes}`]
    : [`thread % ${results}`, `thread / ${results}`];
  const flat = `group * ${results} + ${lanes > 1 ? own : 'thread'}`;
  shader.let(width > 1 ? `(${flat}) * 4` : flat, 'first');
  const isInside = `first < ${shader.size(volume(loops.free))}`;
  if (lanes === 1) {
    shader.when([isInside], () => writeResult(setting, strategy, 'first'));
    return;
  }
  shader.let(lane, 'lane');
  const point = new Map(decompose(shader, 'first', loops.free));
  shader.line(`var sum = ${identity((kernel.reduction as Reduction).op, width)};`);
  shader.when([isInside], () => accumulate(setting, strategy, point));
  reduceInTree(setting, strategy);
  shader.when([isInside, 'lane == 0'], () =>
    new Values(setting, point, width > 1 ? loops.free.at(-1) : undefined, 'sum').finish(),
  );
}
