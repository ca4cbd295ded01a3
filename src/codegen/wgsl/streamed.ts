/** Nests with little reuse: elementwise work, reductions, and products with a vector or with tiny matrices. */
import { type Index, volume } from '../../ir/index-map.js';
import type { Reduction } from '../loop-nest.js';
import { type Counters, decompose, Evaluator, type NestContext } from './evaluator.js';
import { type Streamed, takesQuads } from './strategy.js';
import { combine, forEachTerm, identity, termsOf } from './sums.js';

/** Adds this thread's terms to `sum`. Along a contiguous sum it takes them four at a time. */
function accumulate(context: NestContext, { width, lanes, isAlongSum, split }: Streamed, counters: Counters): void {
  const { shader, loops } = context;
  const { op, body } = context.nest.reduction as Reduction;
  const innermost = loops.summed.at(-1);
  const along = isAlongSum && op === 'sum' && takesQuads(innermost, loops) ? innermost : undefined;
  const each = along ? 4 : 1;
  const terms = termsOf(context, each * lanes, split, counters.get(split as Index));
  const skip = lanes > 1 ? `${along ? '4 * ' : ''}lane` : undefined;
  forEachTerm(context, { terms, skip, step: each * lanes, each: 1, sums: ['sum'], width }, () => {
    const inner = new Map([...counters, ...decompose(shader, 'term', loops.summed)]);
    const value = new Evaluator(context, inner, along ?? (width > 1 ? loops.free.at(-1) : undefined)).of(body);
    shader.line(`sum = ${combine(op, 'sum', along ? `dot(${value}, vec4f(1.0))` : value, width)};`);
  });
}

/** Halves the lanes of each result until the first holds it all. Every thread must get here. */
function reduceInTree({ shader, nest }: NestContext, { width, lanes, threads, isAlongSum }: Streamed): void {
  const { op } = nest.reduction as Reduction;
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
export function writeResult(context: NestContext, strategy: Streamed, first: string): void {
  const { shader, nest, loops } = context;
  const counters = new Map(decompose(shader, first, loops.free));
  if (nest.reduction) {
    shader.line(`var sum = ${identity(nest.reduction.op, strategy.width)};`);
    accumulate(context, strategy, counters);
  }
  new Evaluator(context, counters, strategy.width > 1 ? loops.free.at(-1) : undefined, 'sum').finish();
}

export function writeStreamed(context: NestContext, strategy: Streamed): void {
  const { shader, nest, loops } = context;
  const { width, lanes, threads, isAlongSum } = strategy;
  const results = threads / lanes;
  const [own, lane] = isAlongSum
    ? [`thread / ${lanes}`, `thread % ${lanes}`]
    : [`thread % ${results}`, `thread / ${results}`];
  const flat = `group * ${results} + ${lanes > 1 ? own : 'thread'}`;
  shader.let(width > 1 ? `(${flat}) * 4` : flat, 'first');
  const isInside = `first < ${shader.size(volume(loops.free))}`;
  if (lanes === 1) {
    shader.when([isInside], () => writeResult(context, strategy, 'first'));
    return;
  }
  shader.let(lane, 'lane');
  const counters = new Map(decompose(shader, 'first', loops.free));
  shader.line(`var sum = ${identity((nest.reduction as Reduction).op, width)};`);
  shader.when([isInside], () => accumulate(context, strategy, counters));
  reduceInTree(context, strategy);
  shader.when([isInside, 'lane == 0'], () =>
    new Evaluator(context, counters, width > 1 ? loops.free.at(-1) : undefined, 'sum').finish(),
  );
}
