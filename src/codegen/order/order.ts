/**
 * Replaces each contraction by the tree of pairwise contractions that the planner chooses:
 *
 *     y[b, o] = x[b, i] * u[i, r] * v[r, o]
 *     t[b, r] = x[b, i] * u[i, r];  y[b, o] = t[b, r] * v[r, o]
 *
 * The planner sees a *network*: a list of integer labels for each operand (`labels.ts`). It is also told which operands
 * depend on params alone, so that their products are nearly free (`hoist.ts`), and which products an earlier
 * contraction has computed (`subnetworks.ts`). Its order may be overruled in two ways: a gradient may follow the tree
 * of its forward contraction (`gradient-trees.ts`), and a window may be folded first (`folding.ts`).
 */

import { contract } from '../../ir/build.js';
import { gatherForm } from '../../ir/gather-form.js';
import { type Index, type IndexMap, indicesOf, isBijection, plain, plainIndex } from '../../ir/index-map.js';
import { Interner } from '../../ir/intern.js';
import { type ContractNode, childrenOf, indicesIn, type Node, type Operand } from '../../ir/node.js';
import { nodesOf, type Program, postOrder, rewrite } from '../../ir/program.js';
import { type ContractionStep, multiplyAddsOf, type Network, type Order } from '../../plan/network.js';
import { type Folding, foldingOf } from './folding.js';
import { findGuides, type Guidance, rerooted } from './gradient-trees.js';
import { isBindTime } from './hoist.js';
import { type Labelled, labelContraction } from './labels.js';
import { Subnetworks } from './subnetworks.js';

/** Chooses the order of one contraction. */
export type Planner = (network: Network) => Order;

export interface OrderedContraction {
  readonly node: ContractNode;
  readonly labelled: Labelled;
  readonly order: Order;
}

export interface OrderedProgram {
  readonly program: Program;
  /** The order that each contraction was given, for explanations. */
  readonly contractions: readonly OrderedContraction[];
}

/** An operand or an intermediate of the network being ordered. */
interface NetworkTensor extends Operand {
  /** For each axis, the window that it is read through, if any. */
  readonly windows: readonly (number | undefined)[];
  /** The operands of the network that went into it. */
  readonly members: readonly number[];
}

/** A gradient follows its guide's tree, whose steps it shares, at up to this many times the cost of its own best order. */
const SHARING_ALLOWANCE = 1.5;

/** A window is folded only if that leaves less than this share of the work: it hides steps that others might share. */
const MAX_FOLDED_WORK = 0.8;

class Orderer {
  readonly contractions: OrderedContraction[] = [];
  private readonly interner = new Interner();
  private readonly subnetworks = new Subnetworks(this.interner);
  /** The intermediates so far, by their subnetwork's key and their axes. */
  private readonly products = new Map<string, Node>();
  private readonly bindTime = new Set<Node>();
  private readonly seen = new Set<Node>();
  /** By the node as it was before this pass. */
  private readonly orders = new Map<Node, Order>();

  constructor(
    private readonly planner: Planner,
    private readonly guides: ReadonlyMap<Node, Guidance>,
  ) {}

  rewrite(node: Node, original: Node): Node {
    if (node.kind !== 'contract') return this.admit(node);
    const labelled = labelContraction(node);
    const order = this.choose(original, this.networkOf(node, labelled));
    const folding = foldingOf(node, labelled);
    if (folding && this.costOf(folding) < MAX_FOLDED_WORK * multiplyAddsOf(order))
      return this.fold(folding, node.label);
    this.contractions.push({ node, labelled, order });
    const tensors = node.operands.map(
      (operand, at): NetworkTensor => ({ ...operand, windows: labelled.operandWindows[at], members: [at] }),
    );
    for (const step of order.steps.slice(0, -1)) tensors.push(this.intermediate(node, labelled, step, tensors));
    const last = (order.steps.at(-1) as ContractionStep).operands.map((at) => tensors[at]);
    return this.finish(node, labelled, last);
  }

  private fold(folding: Folding, label: string | undefined): Node {
    folding.inner.label = label && `${label}.0`;
    const inner = this.rewrite(folding.inner, folding.inner);
    inner.label ??= folding.inner.label;
    const outer = folding.outer(inner);
    outer.label = label;
    return this.rewrite(outer, outer);
  }

  /** The last step, which writes the node's own result. */
  private finish(node: ContractNode, { indices, resultWindows }: Labelled, last: readonly NetworkTensor[]): Node {
    // A window of the result that an earlier step has formed is by now a plain axis.
    const formed = new Set(last.flatMap((tensor) => tensor.axes.map(plainIndex)));
    const result = node.result.map((map, at) => {
      const index = indices[resultWindows[at] ?? -1];
      return index && formed.has(index) ? plain(index) : map;
    });
    // A sum is done once, and not for each index that it is broadcast along.
    const read = new Set(indicesIn(last));
    const kept = indicesOf(result).filter((index) => read.has(index));
    if (kept.length === read.size || kept.length === indicesOf(result).length || !isBijection(result, node.shape)) {
      return this.build(last, result, node.shape);
    }
    const axes = kept.map(plain);
    return this.build([{ node: this.build(last, axes), axes }], result, node.shape);
  }

  private networkOf(node: ContractNode, { network } = labelContraction(node)): Network {
    const constant = node.operands.map((operand) => this.bindTime.has(operand.node));
    return { ...network, constant, computed: this.subnetworks.tracks(node) ? this.subnetworks.find(node) : [] };
  }

  private costOf({ inner, outer }: Folding): number {
    const cost = (node: Node): number => multiplyAddsOf(this.planner(this.networkOf(node as ContractNode)));
    return cost(inner) + cost(outer(inner));
  }

  private choose(original: Node, network: Network): Order {
    const best = this.planner(network);
    const guidance = this.guides.get(original);
    const shared = guidance && rerooted(guidance, this.orders.get(guidance.guide) as Order, network);
    const order = shared && multiplyAddsOf(shared) <= SHARING_ALLOWANCE * multiplyAddsOf(best) ? shared : best;
    this.orders.set(original, order);
    return order;
  }

  /** The result of a step before the last, which is computed only if no earlier network has done so. */
  private intermediate(
    node: ContractNode,
    labelled: Labelled,
    step: ContractionStep,
    tensors: readonly NetworkTensor[],
  ): NetworkTensor {
    const { indices, windows, resultWindows } = labelled;
    const sources = step.operands.map((at) => tensors[at]);
    const tracked = this.subnetworks.tracks(node);
    const members = tracked ? sources.flatMap((source) => source.members) : [];
    const subnetwork = tracked ? this.subnetworks.describe(node, members) : undefined;
    const written = (label: number): boolean => resultWindows.includes(label);
    const indexMapOf = (label: number): IndexMap => windows.get(label) ?? plain(indices[label]);
    // Axes in a canonical order let another network take this product as it is.
    const nameOf = (label: number): string =>
      subnetwork ? `${subnetwork.writer.indexMap(indexMapOf(label))}${written(label) ? '!' : ''}` : '';
    const labels = step.labels.map((label) => ({ label, name: nameOf(label) }));
    labels.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
    const key = subnetwork && `${subnetwork.key} ${labels.map(({ name }) => name)}`;
    const kept = labels.map(({ label }) => label);

    const product = (key && this.products.get(key)) || this.multiply(labelled, sources, kept);
    if (subnetwork && key) {
      this.products.set(key, product);
      this.subnetworks.remember(node, members, subnetwork);
    }
    const axes = kept.map((label) => (written(label) ? plain(indices[label]) : indexMapOf(label)));
    const readThrough = kept.map((label) => (windows.has(label) && !written(label) ? label : undefined));
    return { node: product, axes, windows: readThrough, members };
  }

  /** One step. A window that it keeps is carried along as a plain axis, or formed here if it is the result's. */
  private multiply(
    { indices, windows, resultWindows }: Labelled,
    sources: readonly NetworkTensor[],
    kept: number[],
  ): Node {
    const operands = sources.map(({ node, axes, windows: read }) => ({
      node,
      axes: axes.map((map, at) => (kept.includes(read[at] ?? -1) ? plain(indices[read[at] as number]) : map)),
    }));
    const present = new Set<Index | undefined>(operands.flatMap((operand) => operand.axes.map(plainIndex)));
    const result = kept.map((label) =>
      resultWindows.includes(label) && !present.has(indices[label])
        ? (windows.get(label) as IndexMap)
        : plain(indices[label]),
    );
    const shape = kept.map((label) => indices[label].size);
    return this.build(operands, result, shape);
  }

  private build(operands: readonly Operand[], result: readonly IndexMap[], shape?: ContractNode['shape']): Node {
    const node = contract(
      operands.map(({ node, axes }) => ({ node, axes })),
      result,
      shape,
    );
    return this.admit(this.seen.has(node) ? node : gatherForm(node));
  }

  /** Interns a node, and notes which of the new nodes under it depend on params alone. */
  private admit(node: Node): Node {
    const interned = this.interner.intern(node);
    for (const fresh of postOrder([interned], (parent) =>
      childrenOf(parent).filter((child) => !this.seen.has(child)),
    )) {
      this.seen.add(fresh);
      if (isBindTime(fresh, this.bindTime)) this.bindTime.add(fresh);
    }
    return interned;
  }
}

export function orderProgram(program: Program, planner: Planner): OrderedProgram {
  const orderer = new Orderer(planner, findGuides(nodesOf(program)));
  return {
    program: rewrite(program, (node, original) => orderer.rewrite(node, original)),
    contractions: orderer.contractions,
  };
}
