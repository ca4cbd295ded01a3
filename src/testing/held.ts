/**
 * For finite differences, what `stopGradient` hides must not move with the inputs. So each node gets a *held* twin,
 * computed from a second set of inputs that stay at the samples, and a `stopGradient` reads the twin of its argument.
 * In a loop, the twins are carried along with the rest.
 */
import { input, withChildren } from '../ir/build.js';
import { carryLike, closeLoop, endsOf, type Loop, openLoop, sliceOf } from '../ir/loop.js';
import { childrenOf, type Node } from '../ir/node.js';
import { postOrder } from '../ir/program.js';

/** The name of the input that holds another at its sample. */
export const heldName = (name: string): string => `held ${name}`;

interface Twins {
  readonly moving: Node;
  readonly held: Node;
}

const SIDES = ['moving', 'held'] as const;

class Holder {
  private readonly twins = new Map<Node, Twins>();
  private readonly results = new Map<Node, Twins[]>();

  of(roots: readonly Node[]): Twins[] {
    const { twins, results } = this;
    for (const node of postOrder(roots, (parent) => (twins.has(parent) ? [] : childrenOf(parent)))) {
      if (node.kind === 'scan') results.set(node, results.get(node) ?? this.ofLoop(openLoop(node)));
      else if (!twins.has(node)) twins.set(node, this.build(node));
    }
    return roots.map((root) => twins.get(root) as Twins);
  }

  private build(node: Node): Twins {
    if (node.kind === 'result') return (this.results.get(node.scan) as Twins[])[node.position];
    if (node.kind === 'input') return { moving: node, held: input(heldName(node.name), node.shape, node.dtype) };
    const [moving, held] = SIDES.map((side) => withChildren(node, (child) => (this.twins.get(child) as Twins)[side]));
    return { moving: node.kind === 'map' && node.op === 'stopGradient' ? held : moving, held };
  }

  /** In the joint loop, each carry, slice and output is followed by its twin. */
  private ofLoop(loop: Loop): Twins[] {
    const sidesOf = (nodes: readonly Node[]): Node[] => this.of(nodes).flatMap(({ moving, held }) => [moving, held]);
    const paired = (nodes: readonly Node[]): Twins[] =>
      nodes.flatMap((moving, at) => (at % 2 === 0 ? { moving, held: nodes[at + 1] } : []));
    const initials = sidesOf(loop.carries.map(({ initial }) => initial));
    const currents = initials.map((initial) => carryLike('carry', initial));
    const slices = sidesOf(loop.slices.map(({ sequence }) => sequence)).map((sequence) => sliceOf('slice', sequence));
    const standIns = paired([...currents, ...slices.map(({ current }) => current)]);
    for (const [at, { current }] of [...loop.carries, ...loop.slices].entries()) this.twins.set(current, standIns[at]);
    const outputs = sidesOf(endsOf(loop));
    const carries = outputs
      .splice(2 * loop.outputs.length)
      .map((next, at) => ({ current: currents[at], initial: initials[at], next }));
    const { stacks, finals } = closeLoop({ ...loop, carries, slices, outputs });
    return paired([...stacks, ...finals]);
  }
}

/** The same values, as functions in which each `stopGradient` depends on the held inputs alone. */
export const withStopsHeld = (roots: readonly Node[]): Node[] => new Holder().of(roots).map(({ moving }) => moving);
