/**
 * Computes a node inside the nest that reads it, by composing the index maps of the read with those of the node:
 *
 *     t[i, j] = x[j, i];  y[k] = exp(t[k, 0])
 *     y[k] = exp(x[0, k])
 *
 * `fuse.ts` decides whether that pays. This file says whether it is possible, and makes the reads of the operands.
 */

import { compose, staysInside, substituteIn, type TensorRead } from '../../ir/compose.js';
import type { MapOp } from '../../ir/elementwise.js';
import { type Index, type IndexMap, isBijection, isStrided, plain, volume } from '../../ir/index-map.js';
import {
  type ContractNode,
  type GatherNode,
  indicesIn,
  isLookup,
  type ReduceNode,
  type Subscript,
} from '../../ir/node.js';
import { hinted } from '../../ir/size.js';
import type { Reduction } from '../loop-nest.js';
import { type Draft, type DraftPosition, isRead, type NodeRead, type Resolution } from './draft.js';

/** Makes a read and queues it to be resolved. */
export type RequestRead = (read: Omit<NodeRead, 'at'>, at: readonly Subscript[]) => NodeRead;

/** The context in which a node's operands are read. */
export type ReadSite = Omit<NodeRead, 'node' | 'at'>;

function subscriptOf(position: DraftPosition, draft: Draft): Subscript {
  if (!isRead(position)) return draft.current(position);
  return { node: position.node, axes: position.at.map((map) => draft.current(map as IndexMap)) };
}

function subscriptsOf(read: NodeRead): Subscript[] {
  return read.at.map((position) => subscriptOf(position, read.draft));
}

/** A nest can take one reduction, as its first stage, if its loops visit each of the reduction's results once. */
function canTakeReduction({ draft, node, part }: NodeRead, at: readonly Subscript[]): boolean {
  if (part !== 'value' || draft.reduction || at.some(isLookup)) return false;
  return isBijection(at as IndexMap[], node.shape) && indicesIn(at).length === draft.free.length;
}

export class Inliner {
  constructor(private readonly request: RequestRead) {}

  /** Gives nothing, and changes nothing, when index maps cannot express the read. */
  inline(read: NodeRead): Resolution | undefined {
    const { node } = read;
    const at = subscriptsOf(read);
    const site = { draft: read.draft, part: read.part, evaluations: read.evaluations, depth: read.depth + 1 };
    const isAffine = at.every((map, axis) => !isLookup(map) && isStrided(map, node.shape[axis]));
    switch (node.kind) {
      case 'range':
        return isAffine ? { kind: 'position', axis: at[0] as IndexMap } : undefined;
      case 'map': {
        // Outside its axes a tensor reads zero, which only a cast maps to zero again.
        if (node.op !== 'cast' && !at.every((map, axis) => staysInside(map, node.shape[axis]))) return undefined;
        const args = node.args.map((arg) => this.request({ ...site, node: arg }, arg.shape.length > 0 ? at : []));
        return node.op === 'cast' ? { kind: 'same', read: args[0] } : { kind: 'apply', op: node.op as MapOp, args };
      }
      case 'contract':
        return this.contraction(read, node, at, site);
      case 'reduce':
        return canTakeReduction(read, at) ? this.extremum(node, at, site) : undefined;
      case 'gather':
        return isAffine ? this.gather(node, at as IndexMap[], site) : undefined;
      default:
        return undefined;
    }
  }

  product(operands: readonly TensorRead[], summed: readonly Index[], site: ReadSite): Resolution {
    if (summed.length > 0) return this.reduction('sum', operands, summed, site);
    return multiplied(operands.map(({ node, subscripts }) => this.request({ ...site, node }, subscripts)));
  }

  private contraction(
    read: NodeRead,
    node: ContractNode,
    at: readonly Subscript[],
    site: ReadSite,
  ): Resolution | undefined {
    const composition = compose(node, at);
    if (!composition || (composition.summed.length > 0 && !canTakeReduction(read, at))) return undefined;
    site.draft.split(composition.splits);
    return this.product(composition.operands, composition.summed, site);
  }

  private extremum(node: ReduceNode, at: readonly Subscript[], site: ReadSite): Resolution {
    const summed = node.axes.map((axis) => ({ name: 'r', size: node.source.shape[axis] }));
    const kept = [...at];
    const subscripts = node.source.shape.map((_, axis) =>
      node.axes.includes(axis) ? plain(summed[node.axes.indexOf(axis)]) : (kept.shift() as Subscript),
    );
    return this.reduction(node.op, [{ node: node.source, subscripts }], summed, site);
  }

  private reduction(
    op: Reduction['op'],
    factors: readonly TensorRead[],
    summed: readonly Index[],
    site: ReadSite,
  ): Resolution {
    // A target computes each factor once and reuses it across the indices that the factor lacks.
    const reads = factors.map(({ node, subscripts }) => {
      const evaluations = hinted(volume(indicesIn(subscripts)));
      return this.request({ ...site, node, part: 'body', evaluations }, subscripts);
    });
    site.draft.summed = summed;
    site.draft.reduction = { op, body: { ...reads[0], resolution: multiplied(reads) } };
    return { kind: 'reduced' };
  }

  private gather(node: GatherNode, at: readonly IndexMap[], site: ReadSite): Resolution {
    const bindings = new Map(node.indices.map((index, k) => [index, at[k]]));
    const subscripts = node.subscripts.map((subscript) => substituteIn(subscript, bindings));
    return { kind: 'same', read: this.request({ ...site, node: node.source }, subscripts) };
  }
}

/** Contractions have been ordered by now, so there are one or two factors. */
function multiplied(args: readonly NodeRead[]): Resolution {
  return args.length === 1 ? { kind: 'same', read: args[0] } : { kind: 'apply', op: 'mul', args };
}
