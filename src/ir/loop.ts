/**
 * Builds `scan` nodes, and takes them apart again. A `scan` node is closed: its body is a program of its own, and all that
 * the body needs from outside is an argument. That suits the passes that know nothing of loops. Those that build or change
 * a loop use the open form, a `Loop`, whose nodes simply read what is outside. In
 *
 *     h = tanh(x + h * u), for each x of xs
 *
 * `h` is a *carry*, `x` is a *slice* of the *sequence* `xs`, and `u` is *captured*. An *output* is a value of each step,
 * and its *stack* holds those of all steps.
 */

import type { DType } from '../base/dtype.js';
import { cast, expanded, input, scanResults } from './build.js';
import {
  childrenOf,
  elementsOf,
  type InputNode,
  type Node,
  type Role,
  type ScanNode,
  scalarValue,
  summedIndices,
} from './node.js';
import { nodesOf, type Program, postOrder, rewrite, rootsOf, substituted } from './program.js';
import type { Size } from './size.js';

export interface Carry {
  /** Stands for the value at the start of a step. */
  readonly current: InputNode;
  readonly initial: Node;
  readonly next: Node;
}

export interface Slice {
  /** Stands for the sequence at the step's position along its first axis. */
  readonly current: InputNode;
  readonly sequence: Node;
}

export interface Loop {
  readonly length: Size;
  readonly reverse: boolean;
  readonly carries: readonly Carry[];
  readonly slices: readonly Slice[];
  readonly outputs: readonly Node[];
}

export interface LoopResults {
  /** For each output. */
  readonly stacks: readonly Node[];
  /** For each carry. */
  readonly finals: readonly Node[];
}

/** A stand-in for a carry that starts as `initial`. */
export const carryLike = (name: string, initial: Node): InputNode => input(name, initial.shape, initial.dtype, 'state');

export const sliceOf = (name: string, sequence: Node): Slice => ({
  current: input(name, sequence.shape.slice(1), sequence.dtype),
  sequence,
});

/** Those of the nodes under `roots` that depend on a stand-in, children first. */
export function dependingOn(standIns: readonly Node[], roots: readonly Node[]): Set<Node> {
  const given = new Set(standIns);
  // A node is younger than all that it depends on.
  const oldest = standIns.reduce((least, { id }) => Math.min(least, id), Infinity);
  const found = new Set<Node>();
  for (const node of postOrder(roots, (parent) => (parent.id < oldest ? [] : childrenOf(parent)))) {
    if (given.has(node) || childrenOf(node).some((child) => found.has(child))) found.add(node);
  }
  return found;
}

export const standInsOf = ({ carries, slices }: Loop): InputNode[] =>
  [...carries, ...slices].map(({ current }) => current);

export const endsOf = ({ outputs, carries }: Loop): Node[] => [...outputs, ...carries.map(({ next }) => next)];

/** The loop with other nodes in the place of its outputs and of the next values of its carries. */
export function withEnds(loop: Loop, ends: readonly Node[]): Loop {
  const count = loop.outputs.length;
  const carries = loop.carries.map((carry, at) => ({ ...carry, next: ends[count + at] }));
  return { ...loop, outputs: ends.slice(0, count), carries };
}

/** Gives the inputs of one body distinct names. */
function inputMaker(): (like: Node, role: Role) => InputNode {
  const taken = new Set<string>();
  return (like, role) => {
    const stem = (like.kind === 'input' ? like.name : like.label) ?? 'captured';
    let name = stem;
    for (let count = 2; taken.has(name); count++) name = `${stem}_${count}`;
    taken.add(name);
    return input(name, like.shape, like.dtype, role);
  };
}

/**
 * The results of a `scan` node that does exactly this loop. What is the same in every step is computed outside and
 * captured, unless it `staysInside`.
 */
export function closeLoop(loop: Loop, staysInside: (node: Node) => boolean = () => false): LoopResults {
  const { length, reverse, carries, outputs } = loop;
  const ends = endsOf(loop);
  const varying = dependingOn(standInsOf(loop), ends);
  // A number with a name may be asked for its gradient.
  const isNumber = (node: Node): boolean => scalarValue(node) !== undefined && node.label === undefined;
  const isInside = (node: Node): boolean => varying.has(node) || isNumber(node) || staysInside(node);
  const captured = postOrder(ends, (node) => (isInside(node) ? childrenOf(node) : [])).filter(
    (node) => !isInside(node),
  );
  const makeInput = inputMaker();
  const bindings = [
    ...carries.map(({ current, initial }) => ({ outer: current, inner: makeInput(current, 'state'), arg: initial })),
    ...loop.slices
      .filter(({ current }) => varying.has(current))
      .map(({ current, sequence }) => ({ outer: current, inner: makeInput(current, 'input'), arg: sequence })),
    ...captured.map((node) => ({ outer: node, inner: makeInput(node, 'param'), arg: node })),
  ];
  const inner = substituted(ends, new Map(bindings.map((binding) => [binding.outer, binding.inner])));
  const body = {
    inputs: bindings.map((binding) => binding.inner),
    outputs: outputs.map((_, at) => ({ name: `output ${at}`, node: inner[at] })),
    updates: carries.map((_, at) => ({ name: bindings[at].inner.name, node: inner[outputs.length + at] })),
  };
  const args = bindings.map(({ arg }) => arg);
  const results = scanResults(body, args, length, reverse);
  return { stacks: results.slice(0, outputs.length), finals: results.slice(outputs.length) };
}

/** A value is not kept for the gradient if it is more than this many times all that a step takes. */
const MAX_GROWTH = 4;

/** The most elements of a value that is worth keeping for every step, given the stand-ins of a step. */
export const roomBeside = (standIns: readonly Node[]): number =>
  MAX_GROWTH * standIns.reduce((total, node) => total + elementsOf(node), 0);

/** The products of a step that a gradient had better read back than compute again. */
function productsToKeep(loop: Loop): Node[] {
  const room = roomBeside(standInsOf(loop));
  const carried = dependingOn(
    loop.carries.map(({ current }) => current),
    endsOf(loop),
  );
  const isProduct = (node: Node): boolean =>
    node.kind === 'contract' && node.operands.length > 1 && summedIndices(node).length > 0;
  return [...carried].filter((node) => isProduct(node) && elementsOf(node) <= room);
}

/**
 * The results of a loop. A carry keeps the type that it starts with. After the outputs, the node also stacks some products
 * and then the carries, so that a gradient needs no second forward pass. Like any result, they cost nothing unless read.
 */
export function scan(loop: Loop): LoopResults {
  const carries = loop.carries.map((carry) => ({ ...carry, next: cast(carry.next, carry.current.dtype as DType) }));
  const outputs = [...loop.outputs.map(expanded), ...productsToKeep(loop), ...carries.map(({ current }) => current)];
  const { stacks, finals } = closeLoop({ ...loop, carries, outputs });
  return { stacks: stacks.slice(0, loop.outputs.length), finals };
}

export function openLoop({ body, args, length, reverse }: ScanNode): Loop {
  const outer = body.inputs.map((node, at) =>
    node.role === 'param' ? args[at] : input(node.name, node.shape, node.dtype, node.role),
  );
  const ends = substituted(rootsOf(body), new Map(body.inputs.map((node, at) => [node, outer[at]])));
  const outputs = ends.slice(0, body.outputs.length);
  // The carries are the first inputs.
  const carries = ends
    .slice(outputs.length)
    .map((next, at) => ({ current: outer[at] as InputNode, initial: args[at], next }));
  const slices = body.inputs.flatMap(({ role }, at) =>
    role === 'input' ? { current: outer[at] as InputNode, sequence: args[at] } : [],
  );
  return { length, reverse, carries, slices, outputs };
}

/** The carries that the given carries and outputs depend on, themselves included. */
function neededCarries(loop: Loop, outputs: readonly Node[], finals: readonly Carry[]): Carry[] {
  const varying = dependingOn(standInsOf(loop), endsOf(loop));
  const nextOf = new Map<Node, Node>(loop.carries.map(({ current, next }) => [current, next]));
  const sourcesOf = (node: Node): readonly Node[] => {
    const next = nextOf.get(node);
    if (next) return [next];
    return varying.has(node) ? childrenOf(node) : [];
  };
  const needed = new Set(postOrder([...outputs, ...finals.map(({ current }) => current)], sourcesOf));
  return loop.carries.filter(({ current }) => needed.has(current));
}

/** Replaces each `scan` of a program by what `rebuild` makes of it. It is given only the part of the loop that is used. */
export function rewriteLoops(program: Program, rebuild: (loop: Loop) => LoopResults): Program {
  const used = new Map<Node, Set<number>>();
  for (const node of nodesOf(program)) {
    if (node.kind === 'result') used.set(node.scan, (used.get(node.scan) ?? new Set<number>()).add(node.position));
  }
  if (used.size === 0) return program;
  const replacements = new Map<Node, ReadonlyMap<number, Node>>();
  return rewrite(program, (node, original) => {
    if (original.kind === 'result') return replacements.get(original.scan)?.get(original.position) as Node;
    if (node.kind !== 'scan') return node;
    const loop = openLoop(node);
    const positions = used.get(original) as Set<number>;
    const stacked = [...loop.outputs.keys()].filter((at) => positions.has(at));
    const outputs = stacked.map((at) => loop.outputs[at]);
    const positionOf = (carry: Carry): number => loop.outputs.length + loop.carries.indexOf(carry);
    const carries = neededCarries(
      loop,
      outputs,
      loop.carries.filter((carry) => positions.has(positionOf(carry))),
    );
    const { stacks, finals } = rebuild({ ...loop, outputs, carries });
    const results = [...stacks, ...finals];
    replacements.set(
      original,
      new Map([...stacked, ...carries.map(positionOf)].map((position, at) => [position, results[at]])),
    );
    return node;
  });
}
