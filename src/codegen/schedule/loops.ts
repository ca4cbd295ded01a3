/** Lists the nests of a fused program in running order, with those of each `scan` in its place: see `repeats.ts`. */
import { affine } from '../../ir/index-map.js';
import { minus } from '../../ir/size.js';
import type { Fused, FusedLoop } from '../fuse/fuse.js';
import type { Expr, LoopNest } from '../loop-nest.js';
import { sequence } from './sequence.js';
import { commitState } from './state.js';

/** Cuts a nest that is too much for the target into several. */
type Split = (nest: LoopNest) => LoopNest[];

/** Sets the position of the step. As everywhere, integers are computed in f64. */
function setPosition({ position, phase }: FusedLoop, value: Expr): LoopNest {
  return { phase, dtype: 'f64', free: [], summed: [], value, store: { buffer: position, at: [] }, accumulates: false };
}

function nestsOfLoop(loop: FusedLoop, split: Split): LoopNest[] {
  const { body, carries, position, length, reverse, phase } = loop;
  const nests = nestsOf(body, split);
  const updates = body.updates.map((next, at) => [next, carries[at]] as const);
  const step = commitState(
    nests.filter((nest) => nest.phase === 'run'),
    updates,
  );
  const start = setPosition(loop, { kind: 'position', axis: affine([], reverse ? minus(length, 1) : 0) });
  const current: Expr = { kind: 'load', access: { buffer: position, at: [] } };
  const advance = setPosition(loop, {
    kind: 'apply',
    op: 'add',
    args: [current, { kind: 'number', value: reverse ? -1 : 1 }],
  });
  const repeat = { count: length };
  return [
    ...nests.filter((nest) => nest.phase === 'bind'),
    start,
    ...[...step, advance].map((nest) => ({ ...nest, phase, repeats: [repeat, ...(nest.repeats ?? [])] })),
  ];
}

/** All `bind` nests come first. */
export function nestsOf(fused: Fused, split: Split): LoopNest[] {
  const nests = sequence(fused).flatMap((buffer) => {
    const loop = fused.loops.get(buffer);
    if (loop) return nestsOfLoop(loop, split);
    const draft = fused.drafts.get(buffer);
    return draft && !buffer.shape.includes(0) ? split(draft.finish()) : [];
  });
  return ['bind', 'run'].flatMap((phase) => nests.filter((nest) => nest.phase === phase));
}
