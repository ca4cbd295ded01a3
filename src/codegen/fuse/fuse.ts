/**
 * Fusion. In: a program whose contractions have one or two operands. Out: a loop nest for each node that is stored.
 * All other nodes are *inlined*, that is computed inside the nests that read them:
 *
 *     t = contract(x, w);  u = add(t, bias);  y = relu(u)
 *     y[b, o] = relu(sum[i](x[b, i] * w[i, o]) + bias[o])
 *
 * Each nest grows from its store backwards, as a *draft* with *reads* of nodes that are still open (`draft.ts`). A node
 * is visited after all its readers, so it knows every way in which it is read. It is inlined if that repeats little
 * or no work (`storing.ts` decides, `inlining.ts` does it), and otherwise gets a buffer, and a draft of its own.
 */

import type { FloatType } from '../../base/dtype.js';
import { input } from '../../ir/build.js';
import {
  affine,
  type Index,
  type IndexMap,
  indicesFor,
  indicesOf,
  isBijection,
  plain,
  volume,
} from '../../ir/index-map.js';
import {
  childrenOf,
  isLookup,
  type Node,
  type ScanNode,
  type Subscript,
  scalarValue,
  summedIndices,
} from '../../ir/node.js';
import { type Named, nodesOf, type Program, postOrder, rootsOf } from '../../ir/program.js';
import { hinted, type Size } from '../../ir/size.js';
import { type Buffer, makeBuffer, type Phase } from '../loop-nest.js';
import { hoisting } from '../order/hoist.js';
import { Borders } from './borders.js';
import { conditionsOf } from './branches.js';
import { Draft, type DraftPosition, type NodeRead, type Resolution } from './draft.js';
import { Inliner, type ReadSite } from './inlining.js';
import { readingSequences } from './scan-body.js';
import { type InliningRule, inliningRuleOf, MAX_DEPTH } from './storing.js';

/** A scan. Its body's outputs are the stacks, and its updates are the next values of `carries`. */
export interface FusedLoop extends Pick<ScanNode, 'length' | 'reverse'> {
  readonly phase: Phase;
  readonly body: Fused;
  readonly carries: readonly Buffer[];
  /** Holds the position of the step. It stands for the whole loop among the sources of other buffers. */
  readonly position: Buffer;
  readonly sources: readonly Buffer[];
}

export interface Fused {
  /** By the buffer that each one fills. */
  readonly drafts: ReadonlyMap<Buffer, Draft>;
  /** By their positions. */
  readonly loops: ReadonlyMap<Buffer, FusedLoop>;
  readonly inputs: readonly Buffer[];
  readonly outputs: readonly Buffer[];
  /** For each update, the buffer that holds the new value. */
  readonly updates: readonly Buffer[];
}

/** Integers are moved through f64, which holds them all exactly. */
function computeType(node: Node): FloatType {
  if (node.dtype === 'f32' || node.dtype === 'f64') return node.dtype;
  return node.kind === 'map' && node.args[0].dtype === 'f32' ? 'f32' : 'f64';
}

const moveType = ({ dtype }: Pick<Node, 'dtype'>): FloatType => (dtype === 'f32' ? 'f32' : 'f64');

/** Index maps that visit each element of a shape once. */
function positionsOver(shape: readonly Size[], names: readonly string[]): IndexMap[] {
  return indicesFor(shape, names).map((index) => (index.size === 1 ? affine([]) : plain(index)));
}

/** The names that the user gave to a node's axes, as far as they can be traced. */
function axisNames(node: Node): string[] {
  let source = node;
  for (let depth = 0; source.kind === 'map' && depth < MAX_DEPTH; depth++) {
    source = source.args.find((arg) => arg.kind !== 'input' && arg.shape.length > 0) ?? source.args[0];
  }
  if (source.kind === 'gather') return source.indices.map((index) => index.name);
  return source.kind === 'contract' ? source.result.map((axis) => axis.terms[0]?.index.name) : [];
}

class Fuser {
  readonly drafts = new Map<Buffer, Draft>();
  readonly loops = new Map<Buffer, FusedLoop>();
  private readonly buffers = new Map<Node, Buffer>();
  /** For each scan, the buffers of the results that are used, by their positions. */
  private readonly results = new Map<Node, Map<number, Buffer>>();
  private readonly reads = new Map<Node, NodeRead[]>();
  private readonly visited = new Set<Node>();
  private readonly inliner = new Inliner((read, at) => this.request(read, at));
  private readonly borders?: Borders;
  private readonly known: ReadonlySet<Node>;
  private readonly mayInline: InliningRule;
  private readonly conditions: ReadonlyMap<Node, Node>;
  private readonly nodes: readonly Node[];

  /** `inputs` has a buffer for each of the program's. */
  constructor(
    program: Program,
    inputs: readonly Buffer[],
    private readonly stagesBorders: boolean,
  ) {
    const live = nodesOf(program);
    this.conditions = conditionsOf(live, rootsOf(program));
    const nodes = postOrder([...live, ...this.conditions.values(), ...program.inputs], childrenOf);
    this.nodes = nodes;
    const { known, hoisted } = hoisting(nodes);
    this.known = known;
    this.mayInline = inliningRuleOf(program, live, nodes, hoisted);
    if (stagesBorders) this.borders = new Borders(this.drafts);
    for (const [at, node] of program.inputs.entries()) this.buffers.set(node, inputs[at]);
    for (const condition of new Set(this.conditions.values())) this.allocate(condition);
  }

  /** The buffer of an output or an update. The node is computed straight into it if it has no home yet. */
  addRoot({ name, node }: Named, role: Buffer['role']): Buffer {
    const buffer = makeBuffer({ name, role, dtype: node.dtype, shape: node.shape, isFixed: false });
    // Scattering along an inner axis is far quicker into a layout of its own, even with a copy after it.
    const scattersAcross = node.kind === 'scatter' && node.subscripts.findIndex(isLookup) > 0;
    if (this.buffers.has(node) || this.known.has(node) || scattersAcross) {
      this.copyInto(buffer, node, 'run');
    } else {
      this.buffers.set(node, buffer);
    }
    return buffer;
  }

  /** Stores a node of a scan's body in its stack, at the position of the step. */
  addStack(node: Node, stack: Buffer, position: Node): void {
    const at = positionsOver(node.shape, axisNames(node));
    const site = this.begin('run', moveType(node), stack, indicesOf(at), [{ node: position, axes: [] }, ...at]);
    site.draft.value = this.request({ ...site, node }, at);
  }

  visitAll(): void {
    for (const node of this.nodes.toReversed()) {
      this.visited.add(node);
      if (node.kind === 'scan') this.addLoop(node);
      else this.resolve(node, this.distinctReads(node));
    }
  }

  private copyInto(buffer: Buffer, node: Node, phase: Phase): void {
    const [site, at] = this.open(phase, moveType(node), buffer, axisNames(node));
    site.draft.value = this.request({ ...site, node }, at);
  }

  private addLoop(scan: ScanNode): void {
    const { body, args, length, reverse } = scan;
    const phase = this.known.has(scan) ? 'bind' : 'run';
    const carry = ({ name, dtype, shape }: Pick<Buffer, 'name' | 'dtype' | 'shape'>): Buffer =>
      makeBuffer({ name, role: 'carry', dtype, shape, isFixed: false });
    const carries = body.updates.map((_, at) => carry(body.inputs[at]));
    for (const [at, buffer] of carries.entries()) this.copyInto(buffer, args[at], phase);
    const sources = args.map((arg, at) => carries[at] ?? this.buffers.get(arg) ?? this.allocate(arg));
    const position = carry({ name: 'step', dtype: 'i32', shape: [] });
    const stacks = new Map<number, Buffer>();
    for (const [at, buffer] of this.results.get(scan) ?? []) {
      if (at < body.outputs.length) stacks.set(at, buffer);
      else this.copyAfter(position, carries[at - body.outputs.length], buffer);
    }
    const fused = fuseBody(scan, [...sources, position], stacks, this.stagesBorders);
    this.loops.set(position, { phase, body: fused, carries, position, sources, length, reverse });
  }

  /** Copies the last value of a carry, once the loop that `position` stands for has run. */
  private copyAfter(position: Buffer, carry: Buffer, buffer: Buffer): void {
    const [{ draft, ...site }, at] = this.open(buffer.isFixed ? 'bind' : 'run', moveType(buffer), buffer, []);
    const node = input(carry.name, carry.shape, carry.dtype);
    draft.value = { ...site, draft, node, at, resolution: { kind: 'load', buffer: carry, at } };
    draft.sources.add(position);
  }

  private resolve(node: Node, reads: readonly NodeRead[]): void {
    for (const read of reads) {
      read.resolution = (this.shouldInline(read, reads.length) && this.inliner.inline(read)) || this.load(read);
    }
    const buffer = this.buffers.get(node);
    if (!buffer || this.drafts.has(buffer) || node.kind === 'input' || node.kind === 'constant') return;
    if (node.kind === 'result')
      this.results.set(node.scan, (this.results.get(node.scan) ?? new Map()).set(node.position, buffer));
    else this.compute(node, buffer);
  }

  /** Makes a read, which is resolved when its node is visited. */
  private request(site: Omit<NodeRead, 'at'>, subscripts: readonly Subscript[]): NodeRead {
    const read = { ...site, at: this.positions(site, subscripts) };
    const reads = this.reads.get(read.node) ?? [];
    reads.push(read);
    this.reads.set(read.node, reads);
    // A lookup travels down with the read of its table, and so can reach positions that have had their turn.
    if (this.visited.has(read.node)) this.resolve(read.node, [read]);
    return read;
  }

  private positions(site: ReadSite, subscripts: readonly Subscript[]): DraftPosition[] {
    return subscripts.map((at) =>
      isLookup(at) ? this.request({ ...site, node: at.node, part: 'position' }, at.axes) : at,
    );
  }

  /** The reads of a node, without those that repeat another in the same draft. These take the value of the first. */
  private distinctReads(node: Node): NodeRead[] {
    const byDraft = new Map<Draft, Map<string, NodeRead>>();
    return (this.reads.get(node) ?? []).filter((read) => {
      const seen = byDraft.get(read.draft) ?? new Map<string, NodeRead>();
      const key = read.draft.keyOf(read);
      const first = seen.get(key);
      if (first) read.resolution = { kind: 'same', read: first };
      else byDraft.set(read.draft, seen.set(key, read));
      return !first;
    });
  }

  private shouldInline(read: NodeRead, readCount: number): boolean {
    const condition = this.conditionOf(read.node);
    const isApart = this.buffers.has(read.node) || (condition !== undefined && condition !== read.draft.condition);
    return this.mayInline(read, readCount, isApart);
  }

  /** Work that is done at bind time is never skipped. */
  private conditionOf(node: Node): Buffer | undefined {
    const condition = this.conditions.get(node);
    return condition && !this.known.has(node) ? this.buffers.get(condition) : undefined;
  }

  private load(read: NodeRead): Resolution {
    const { node, draft, part } = read;
    const value = scalarValue(node);
    if (value !== undefined && part !== 'position') return { kind: 'number', value };
    const buffer = this.buffers.get(node) ?? this.allocate(node);
    const load = this.borders?.stage(read, buffer) ?? { kind: 'load', buffer, at: read.at };
    draft.sources.add(load.buffer);
    return load;
  }

  private allocate(node: Node): Buffer {
    const { dtype, shape, label = '' } = node;
    const kind =
      node.kind === 'constant' ? { role: 'constant' as const, data: node.data } : { role: 'intermediate' as const };
    const buffer = makeBuffer({ name: label, dtype, shape, isFixed: this.known.has(node), ...kind });
    this.buffers.set(node, buffer);
    return buffer;
  }

  private begin(
    phase: Phase,
    dtype: FloatType,
    buffer: Buffer,
    free: readonly Index[],
    store: readonly Subscript[],
  ): ReadSite {
    const draft = new Draft(phase, dtype, buffer, free);
    const site = { draft, part: 'value', evaluations: hinted(volume(free)), depth: 0 } as const;
    draft.store = this.positions(site, store);
    this.drafts.set(buffer, draft);
    return site;
  }

  /** Begins a nest that visits each element of its buffer once. */
  private open(phase: Phase, dtype: FloatType, buffer: Buffer, names: readonly string[]): [ReadSite, IndexMap[]] {
    const at = positionsOver(buffer.shape, names);
    return [this.begin(phase, dtype, buffer, indicesOf(at), at), at];
  }

  /** Begins the nest that fills the buffer of a stored node. */
  private compute(node: Node, buffer: Buffer): void {
    const phase = buffer.isFixed ? 'bind' : 'run';
    const dtype = computeType(node);
    if (node.kind === 'contract') {
      const site = this.begin(phase, dtype, buffer, indicesOf(node.result), node.result);
      const operands = node.operands.map((operand) => ({ node: operand.node, subscripts: operand.axes }));
      site.draft.accumulates = !isBijection(node.result, node.shape);
      site.draft.value = {
        ...site,
        node,
        at: [],
        resolution: this.inliner.product(operands, summedIndices(node), site),
      };
    } else if (node.kind === 'scatter') {
      const site = this.begin(phase, dtype, buffer, node.indices, node.subscripts);
      site.draft.accumulates = true;
      site.draft.value = this.request({ ...site, node: node.source }, node.indices.map(plain));
    } else {
      const [site, at] = this.open(phase, dtype, buffer, axisNames(node));
      const read = { ...site, node, at };
      site.draft.value = { ...read, resolution: this.inliner.inline(read) };
    }
    const draft = this.drafts.get(buffer) as Draft;
    draft.condition = this.conditionOf(node);
    if (draft.condition) draft.sources.add(draft.condition);
  }
}

/** `stagesBorders`: whether the target would rather copy a padded or cyclic operand once than test each position. */
export function fuse(program: Program, stagesBorders: boolean): Fused {
  const inputs = program.inputs.map(({ name, role, dtype, shape }) =>
    makeBuffer({ name, role, dtype, shape, isFixed: role === 'param' }),
  );
  const fuser = new Fuser(program, inputs, stagesBorders);
  const outputs = program.outputs.map((output) => fuser.addRoot(output, 'output'));
  const updates = program.updates.map((update) => fuser.addRoot(update, 'intermediate'));
  fuser.visitAll();
  return { drafts: fuser.drafts, loops: fuser.loops, inputs, outputs, updates };
}

/** `buffers` has one for each argument, and then the position. `stacks` has one for each output that is used. */
function fuseBody(
  scan: ScanNode,
  buffers: readonly Buffer[],
  stacks: ReadonlyMap<number, Buffer>,
  stagesBorders: boolean,
): Fused {
  const whole = readingSequences(scan, buffers);
  const used = [...stacks].map(([at, stack]) => ({ ...whole.outputs[at], stack }));
  // A carry is stacked first, so that its next value can overwrite it.
  used.sort((a, b) => Number(b.node.kind === 'input') - Number(a.node.kind === 'input'));
  const fuser = new Fuser({ ...whole, outputs: used }, buffers, stagesBorders);
  const updates = whole.updates.map(({ name, node }) => fuser.addRoot({ name: `next_${name}`, node }, 'intermediate'));
  for (const { node, stack } of used) fuser.addStack(node, stack, whole.inputs[whole.inputs.length - 1]);
  fuser.visitAll();
  return {
    drafts: fuser.drafts,
    loops: fuser.loops,
    inputs: buffers,
    outputs: used.map(({ stack }) => stack),
    updates,
  };
}
