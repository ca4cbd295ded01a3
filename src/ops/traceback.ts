/**
 * Finds one assignment at which a max or min contraction takes its value, by the traceback of dynamic programming, as in
 * Viterbi's algorithm. It goes through the steps from the last to the first. By then each index that a step keeps has a
 * position, so only the step's terms at those positions matter, and the best of them fixes the indices that it sums:
 *
 *     t[i] = max[j](a[i, j] + b[j]);  y = max[i](t[i] + c[i])
 *     i* = argmax[i](t[i] + c[i]);  j* = argmax[j](a[i*, j] + b[j])
 *
 * Each choice is made given the earlier ones, so ties cannot mix two assignments.
 */
import { gather, reduce, view } from '../ir/build.js';
import { type Index, indicesOf, plain } from '../ir/index-map.js';
import type { Node, Operand, SemiringNode } from '../ir/node.js';
import { whole } from '../ir/notation/operands.js';
import { inSteps, type SemiringStep, termsOf } from '../ir/semiring-steps.js';
import type { Order } from '../plan/network.js';
import { Traced } from '../runtime/trace/traced.js';
import { argmax, argmin } from './reduce.js';

/** Each lookup takes a buffer, of which WebGPU promises one dispatch only eight. */
const MAX_LOOKUPS = 5;

class Traceback {
  /** For each index so far, its position for each element of the result. */
  readonly positions = new Map<Index, Node>();

  constructor(private readonly node: SemiringNode) {}

  assign({ operands, summed }: SemiringStep): void {
    const { semiring, indices: kept } = this.node;
    const isMin = semiring === 'min-plus';
    if (summed.length === 0) return;
    const step = { operands: operands.map((operand) => this.atPositions(operand)), kept, summed };
    let terms = whole(termsOf(semiring, step), [...kept, ...summed]);
    for (const index of summed) {
      const later = [...terms.axes.keys()].slice(kept.length + 1);
      const scores = new Traced(reduce(isMin ? 'min' : 'max', terms.node, later));
      this.positions.set(index, (isMin ? argmin : argmax)(scores, { axis: -1 }).node);
      terms = this.atPositions(terms);
    }
  }

  /** The part of an operand that agrees with the positions so far. The result's indices come first. */
  private atPositions(operand: Operand): Operand {
    const kept = this.node.indices;
    const own = indicesOf(operand.axes);
    const fixed = own.filter((index) => this.positions.has(index)).slice(0, MAX_LOOKUPS);
    if (fixed.length === 0) return operand;
    const indices = [...new Set([...kept, ...own.filter((index) => !fixed.includes(index))])];
    const subscripts = own.map((index) =>
      fixed.includes(index) ? whole(this.positions.get(index) as Node, kept) : plain(index),
    );
    return this.atPositions(whole(gather(view(operand.node, operand.axes, own), subscripts, indices), indices));
  }
}

/** The value of the node in an order of its network, and the position of each index that it sums. */
export function traceBack(node: SemiringNode, order: Order): { value: Node; positions: ReadonlyMap<Index, Node> } {
  const { steps, result } = inSteps(node, order);
  const traceback = new Traceback(node);
  for (const step of steps.toReversed()) traceback.assign(step);
  return { value: result, positions: traceback.positions };
}
