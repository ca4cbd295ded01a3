/**
 * Optimizes the body of each `scan`, and moves out of it the work that does not depend on a carry. What depends on
 * nothing that varies is captured (`ir/loop.ts`). What depends on slices alone is done for all steps at once, and
 * becomes a sequence itself:
 *
 *     h = tanh(x w + h u), for each x of xs
 *     ps = xs w;  h = tanh(p + h u), for each p of ps
 *
 * A captured weight that is a network is ordered together with the products that read it, as it would be without a loop.
 */

import { type DType, isStoredType } from '../../base/dtype.js';
import { Batcher } from '../../ir/batch.js';
import { filled } from '../../ir/build.js';
import {
  closeLoop,
  dependingOn,
  endsOf,
  type Loop,
  type LoopResults,
  openLoop,
  rewriteLoops,
  sliceOf,
  standInsOf,
  withEnds,
} from '../../ir/loop.js';
import { childrenOf, elementsOf, isViewNode, type Node, type ResultNode, summedIndices } from '../../ir/node.js';
import { type Program, substituted } from '../../ir/program.js';
import { conditionsOf } from '../fuse/branches.js';

/** A value is not kept for all steps if it is more than this many times all that a step takes and gives. */
const MAX_GROWTH = 8;

/** A stored weight, expanded and perhaps scaled. Doing that ahead of the loop would throw its saving away. */
function expandsStored(node: Node): boolean {
  if (node.kind === 'map') return node.op === 'cast' && isStoredType(node.args[0].dtype);
  return node.kind === 'contract' && summedIndices(node).length === 0 && childrenOf(node).some(expandsStored);
}

/** The nodes of a step that depend on slices, but not on a carry, and are not too large. Work that a step may skip stays. */
function independentOfCarries(loop: Loop): Set<Node> {
  const standIns = standInsOf(loop);
  const varying = dependingOn(standIns, endsOf(loop));
  const room = MAX_GROWTH * [...standIns, ...loop.outputs].reduce((total, node) => total + elementsOf(node), 0);
  const skippable = conditionsOf([...varying], endsOf(loop));
  const found = new Set<Node>(loop.slices.map(({ current }) => current));
  for (const node of varying) {
    const fits = node.kind !== 'input' && !skippable.has(node) && (isViewNode(node) || elementsOf(node) <= room);
    if (fits && childrenOf(node).every((child) => found.has(child) || !varying.has(child))) found.add(node);
  }
  return found;
}

/** Moves the work on slices alone ahead of a loop, and has `build` make the rest. */
function withSlicesAhead(loop: Loop, build: (rest: Loop) => LoopResults): LoopResults {
  const independent = independentOfCarries(loop);
  const varying = dependingOn(standInsOf(loop), loop.outputs);
  const steps = new Batcher(loop.length, 'step');
  for (const { current, sequence } of loop.slices) steps.batched.set(current, sequence);
  steps.extendTo([...independent]);
  const moved = [...independent].filter((node) => node.kind !== 'input' && node.kind !== 'scan' && !isViewNode(node));
  const slices = moved.map((node) => sliceOf(node.label ?? 'ahead', steps.spread(node)));
  const needsLoop = (output: Node): boolean => varying.has(output) && !independent.has(output);
  const rest = { ...loop, outputs: loop.outputs.filter(needsLoop), slices: [...loop.slices, ...slices] };
  const ends = substituted(endsOf(rest), new Map(moved.map((node, at) => [node, slices[at].current])));
  const { stacks, finals } = ends.length > 0 ? build(withEnds(rest, ends)) : { stacks: [], finals: [] };
  const fromLoop = [...stacks];
  return {
    stacks: loop.outputs.map((output) => (needsLoop(output) ? (fromLoop.shift() as Node) : steps.spread(output))),
    finals,
  };
}

function withBodyOptimized(loop: Loop, optimize: (body: Program) => Program): Loop {
  const { stacks, finals } = closeLoop(loop, (node) => node.kind === 'contract' || expandsStored(node));
  const { scan } = [...stacks, ...finals][0] as ResultNode;
  return openLoop({ ...scan, body: optimize(scan.body) });
}

function withoutSteps({ outputs, carries }: Loop): LoopResults {
  const stacks = outputs.map(({ shape, dtype }) => filled(0, [0, ...shape], dtype as DType));
  return { stacks, finals: carries.map(({ initial }) => initial) };
}

export function optimizeLoops(program: Program, optimize: (body: Program) => Program): Program {
  const close = (loop: Loop): LoopResults => closeLoop(loop, (node) => isViewNode(node) || expandsStored(node));
  return rewriteLoops(program, (loop) => {
    if (loop.length === 0) return withoutSteps(loop);
    // Ordering may bring more to light, such as `x w` in `x w h`.
    return withSlicesAhead(loop, (rest) => withSlicesAhead(withBodyOptimized(rest, optimize), close));
  });
}
